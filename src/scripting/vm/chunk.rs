//! Compiling. Bytecode is loaded only if this file has made it.

use std::ffi::{CString, c_char, c_int, c_void};

use mlua_sys as ffi;

use super::{Raise, Stack, context_of};
use crate::resp::until_nul;

/// The meter is consulted between pieces, as some sources take quadratic time to compile.
const PIECE_BYTES: usize = 1024;
/// Far below the lengths at which the lexer's counters overflow (CVE-2025-46819).
const MAX_SOURCE_BYTES: usize = 64 << 20;
const BYTECODE_MARK: u8 = 0x1b;

pub struct Bytecode(Box<[u8]>);

unsafe extern "C-unwind" fn read(
    state: *mut ffi::lua_State,
    rest: *mut c_void,
    len: *mut usize,
) -> *const c_char {
    // SAFETY: `load` passes a `&mut &[u8]` that outlives the call, and Lua a place for the length.
    unsafe {
        let rest = &mut *rest.cast::<&[u8]>();
        if context_of(state).meter.check().is_err() {
            *rest = &[];
        }
        let piece;
        (piece, *rest) = rest.split_at(rest.len().min(PIECE_BYTES));
        *len = piece.len();
        piece.as_ptr().cast()
    }
}

unsafe extern "C-unwind" fn write(
    _: *mut ffi::lua_State,
    piece: *const c_void,
    len: usize,
    bytes: *mut c_void,
) -> c_int {
    if len > 0 {
        // SAFETY: `dump` passes a `&mut Vec<u8>`, and Lua `len` bytes.
        unsafe {
            (*bytes.cast::<Vec<u8>>())
                .extend_from_slice(std::slice::from_raw_parts(piece.cast(), len));
        }
    }
    0
}

impl Stack<'_> {
    fn load(&mut self, mut chunk: &[u8], name: &[u8]) -> Result<(), Raise> {
        let name = until_nul(name);
        // The parser does not keep the chunk's name from the collector (CVE-2025-49844), nor every
        // token. The name stays on the stack, and the collector rests.
        self.push_bytes(name)?;
        self.reserve(1)?;
        let name = CString::new(name).unwrap_or_default();
        // SAFETY: there is room for the result, and `lua_load` catches its own errors.
        let status = unsafe {
            ffi::lua_gc(self.state, ffi::LUA_GCSTOP, 0);
            let status = ffi::lua_load(self.state, read, (&raw mut chunk).cast(), name.as_ptr());
            ffi::lua_gc(self.state, ffi::LUA_GCRESTART, 0);
            status
        };
        self.replace(self.top() - 1);
        self.meter().stopped()?;
        if status == 0 { Ok(()) } else { Err(Raise::Top) }
    }

    /// Pushes the function, or else the compiler's message.
    pub fn compile(&mut self, source: &[u8], name: &[u8]) -> Result<(), Raise> {
        let refusal = match source {
            [BYTECODE_MARK, ..] => "attempt to load a binary chunk",
            _ if source.len() > MAX_SOURCE_BYTES => "chunk is too long",
            _ => return self.load(source, name),
        };
        self.push_bytes(refusal)?;
        Err(Raise::Top)
    }

    pub fn push_bytecode(&mut self, bytecode: &Bytecode) -> Result<(), Raise> {
        self.load(&bytecode.0, b"")
    }

    /// The function on the top of the stack, which has just been compiled.
    pub fn dump(&self) -> Bytecode {
        assert!(self.is_lua_function(self.top()));
        let mut bytes = Vec::<u8>::new();
        // SAFETY: a Lua function is on the top, and `write` does not fail.
        unsafe { ffi::lua_dump_(self.state, write, (&raw mut bytes).cast()) };
        Bytecode(bytes.into())
    }
}
