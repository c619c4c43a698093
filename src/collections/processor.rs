//! Whether to use the instructions that only some processors have.

#[cfg(test)]
thread_local! {
    /// A test can take the path of other processors.
    pub static IS_PORTABLE: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

#[cfg(target_arch = "x86_64")]
#[inline]
pub fn is_portable() -> bool {
    #[cfg(test)]
    return IS_PORTABLE.get();
    #[cfg(not(test))]
    false
}
