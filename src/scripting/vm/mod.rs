//! A Lua 5.1 state behind a safe interface. All of scripting's `unsafe` is in this folder.
//!
//! Lua raises errors with `longjmp`, which must not cross a Rust frame that owns anything. So:
//! - a [`Native`] returns its error, which is raised once its frame is gone;
//! - the allocator refuses only while Lua's own code runs, and a native learns of it from the meter;
//! - a [`Stack`] checks for every other error first, and calls functions only in protected mode;
//! - scripts cannot make userdata, so the collector has no finalizers to run.
//!
//! `mlua`'s own safe types would hand scripts their errors as userdata, where Redis has strings,
//! and could not stop a script that catches them.

#![allow(unsafe_code)]

mod chunk;
mod native;
mod stack;

use std::alloc::{self, Layout};
use std::cell::{Cell, RefCell};
use std::ffi::{c_int, c_void};
use std::ptr::{self, NonNull};
use std::rc::Rc;

use mlua_sys as ffi;

pub use chunk::Bytecode;
pub use native::{Arguments, Guard, Native, Raise, Returns};
pub use stack::{Slot, Stack, Value};

use super::Host;
use super::meter::{Meter, Stop};
use super::state::RunState;

/// The meter is consulted after this many instructions.
const HOOK_PERIOD: c_int = 250;
/// Smaller blocks are never refused, as Lua asks for some where it could not handle that.
const REFUSABLE_BYTES: usize = 4096;
/// Of the 2 MB that a thread has, how much natives may use before they refuse to go deeper.
const MAX_THREAD_STACK_BYTES: usize = 1536 << 10;
const ALIGN: usize = 8;

unsafe extern "C" {
    /// In `lua.c`.
    fn zshard_collect_young(state: *mut ffi::lua_State);
}

#[derive(Default)]
struct Context {
    meter: Meter,
    /// Whether Lua's own code is running, and not a native.
    is_in_lua: Cell<bool>,
    /// Where the thread's stack stood when the run began.
    stack_start: Cell<usize>,
    host: Cell<Option<NonNull<dyn Host>>>,
    run: RefCell<RunState>,
}

pub struct Vm {
    state: NonNull<ffi::lua_State>,
    context: Rc<Context>,
}

#[inline]
fn stack_position() -> usize {
    let local = 0u8;
    (&raw const local).addr()
}

unsafe extern "C" fn allocate(
    context: *mut c_void,
    block: *mut c_void,
    old_bytes: usize,
    new_bytes: usize,
) -> *mut c_void {
    // SAFETY: this is the pointer that `Vm::new` gave, and the context outlives the state.
    let Context {
        meter, is_in_lua, ..
    } = unsafe { &*context.cast::<Context>() };
    if let Some(growth @ 1..) = new_bytes.checked_sub(old_bytes) {
        let is_over = meter.afford(growth).and(meter.spend(growth / 32)).is_err();
        if is_over && growth >= REFUSABLE_BYTES && is_in_lua.get() {
            return ptr::null_mut();
        }
    }
    let Ok(new) = Layout::from_size_align(new_bytes, ALIGN) else {
        return ptr::null_mut();
    };
    meter.note_resize(old_bytes, new_bytes);
    // SAFETY: Lua passes a block from here with the size that it asked for, or null and 0.
    let moved = unsafe {
        let old = Layout::from_size_align_unchecked(old_bytes, ALIGN);
        match (block.is_null(), new_bytes) {
            (true, 0) => return ptr::null_mut(),
            (false, 0) => {
                alloc::dealloc(block.cast(), old);
                return ptr::null_mut();
            }
            (true, _) => alloc::alloc(new),
            (false, _) => alloc::realloc(block.cast(), old, new_bytes),
        }
    };
    if moved.is_null() {
        alloc::handle_alloc_error(new);
    }
    moved.cast()
}

/// # Safety
/// `state` must be a thread of a [`Vm`] that outlives `'a`.
#[inline]
unsafe fn context_of<'a>(state: *mut ffi::lua_State) -> &'a Context {
    let mut context = ptr::null_mut();
    // SAFETY: the allocator's pointer is the context.
    unsafe {
        ffi::lua_getallocf(state, &mut context);
        &*context.cast::<Context>()
    }
}

/// Unwinds a run that the meter has stopped, and again after each instruction if it is caught.
/// Lua calls no error handler for a lack of memory. One called from a hook could loop unhooked.
///
/// # Safety
/// Lua must have called the caller, whose frame must own nothing.
unsafe fn unwind(state: *mut ffi::lua_State) {
    // SAFETY: the allocator refuses this block, as the meter has stopped.
    unsafe {
        ffi::lua_sethook(state, Some(hook), ffi::LUA_MASKCOUNT, 1);
        ffi::lua_newuserdata(state, REFUSABLE_BYTES);
    }
}

unsafe extern "C-unwind" fn hook(state: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    // SAFETY: Lua calls this with a thread of a live `Vm`.
    unsafe {
        if context_of(state).meter.check().is_err() {
            unwind(state);
        }
    }
}

impl Vm {
    /// A state with the base, table, string and math libraries, still to be sandboxed.
    pub fn new() -> Self {
        let context = Rc::<Context>::default();
        let libraries: [ffi::lua_CFunction; 4] = [
            ffi::luaopen_base,
            ffi::luaopen_table,
            ffi::luaopen_string,
            ffi::luaopen_math,
        ];
        // SAFETY: no allocation is refused here, and nothing else in these calls can fail.
        let state = unsafe {
            let state = ffi::lua_newstate(allocate, Rc::as_ptr(&context).cast_mut().cast());
            for open in libraries {
                ffi::lua_pushcfunction(state, open);
                ffi::lua_call(state, 0, 0);
            }
            // Each cycle marks every cached script, so cycles are made rarer than by default.
            ffi::lua_gc(state, ffi::LUA_GCSETPAUSE, 300);
            NonNull::new(state).expect("no allocation is refused")
        };
        Self { state, context }
    }

    pub fn meter(&self) -> &Meter {
        &self.context.meter
    }

    /// Gives `work` an empty stack, from which natives can reach `host`.
    pub fn enter<T>(
        &mut self,
        host: Option<&mut dyn Host>,
        work: impl FnOnce(&mut Stack<'_>) -> T,
    ) -> T {
        let state = self.state.as_ptr();
        // SAFETY: only the host's lifetime is erased, and it is taken away again below.
        let host = host.map(|host| unsafe {
            std::mem::transmute::<NonNull<dyn Host + '_>, NonNull<dyn Host>>(NonNull::from(host))
        });
        self.context.host.set(host);
        self.context.stack_start.set(stack_position());
        // SAFETY: the state is live, and nothing runs on it.
        let mut stack = unsafe {
            ffi::lua_sethook(state, Some(hook), ffi::LUA_MASKCOUNT, HOOK_PERIOD);
            Stack::new(state)
        };
        let result = work(&mut stack);
        // SAFETY: nothing that `work` has borrowed from the stack outlives it.
        unsafe { ffi::lua_settop(state, 0) };
        self.context.host.set(None);
        result
    }

    /// Frees most of the garbage that has been made since the last call.
    pub fn collect_young(&mut self) {
        // SAFETY: nothing runs on the state. With no finalizers and no growth, this cannot fail.
        unsafe { zshard_collect_young(self.state.as_ptr()) }
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        // SAFETY: nothing runs on the state, and the context is dropped after it.
        unsafe { ffi::lua_close(self.state.as_ptr()) }
    }
}

impl<'a> Stack<'a> {
    #[inline]
    pub fn meter(&self) -> &'a Meter {
        &self.context.meter
    }

    /// Every recursion in a native passes through here.
    #[inline]
    fn check_depth(&self) -> Result<(), Raise> {
        if stack_position().abs_diff(self.context.stack_start.get()) > MAX_THREAD_STACK_BYTES {
            return Err(Raise::message("C stack overflow"));
        }
        Ok(())
    }

    #[inline]
    pub fn run_state(&self) -> &'a RefCell<RunState> {
        &self.context.run
    }

    #[inline]
    pub fn with_host<T>(
        &mut self,
        work: impl FnOnce(&mut Self, &mut dyn Host) -> Result<T, Raise>,
    ) -> Result<T, Raise> {
        let mut host = (self.context.host.take()).ok_or_else(|| self.meter().stop(Stop::Host))?;
        // SAFETY: `Vm::enter` has the host on loan, and it is out of the context while in use here.
        let result = work(self, unsafe { host.as_mut() });
        self.context.host.set(Some(host));
        result
    }
}
