//! Rust functions that scripts call, and their arguments and errors.

use std::ffi::{c_int, c_void};

use mlua_sys as ffi;

use super::{Slot, Stack, Value, unwind};
use crate::scripting::meter::Stop;

pub enum Raise {
    /// A message, to follow the caller's position.
    Message(Vec<u8>),
    Argument(Slot, String),
    /// The value on the top of the stack, as it is.
    Top,
    /// The meter knows why.
    Stop,
}

impl Raise {
    #[cold]
    pub fn message(text: impl Into<Vec<u8>>) -> Self {
        Self::Message(text.into())
    }
}

impl From<Stop> for Raise {
    fn from(_: Stop) -> Self {
        Self::Stop
    }
}

/// How many values on the top of the stack are results.
pub type Returns = Result<Slot, Raise>;
pub type Native = fn(&mut Stack<'_>) -> Returns;
/// Vets or replaces the arguments of one of Lua's own functions, which then runs in its frame.
pub type Guard = fn(&mut Stack<'_>) -> Result<(), Raise>;

/// The first upvalue is the native's own, or the guarded function's.
const RUST_FUNCTION: c_int = 2;
const GUARDED_FUNCTION: c_int = 3;

/// What is left to do once no Rust frame owns anything.
#[derive(Clone, Copy)]
enum Exit {
    Return(c_int),
    Error,
    BadArgument(Slot),
    Unwind,
}

/// # Safety
/// Lua must have called the caller with `state`.
#[inline]
unsafe fn run(state: *mut ffi::lua_State, work: impl FnOnce(&mut Stack<'_>) -> Returns) -> Exit {
    // SAFETY: the caller's promise.
    let mut stack = unsafe { Stack::new(state) };
    stack.context.is_in_lua.set(false);
    let exit = match work(&mut stack) {
        _ if stack.meter().stopped().is_err() => Exit::Unwind,
        Ok(count) => Exit::Return(count.clamp(0, stack.top())),
        Err(raise) => stack.push_error(raise).unwrap_or(Exit::Unwind),
    };
    stack.context.is_in_lua.set(true);
    exit
}

/// # Safety
/// As for [`run`], whose result this takes. The caller's frame must own nothing.
#[inline]
unsafe fn leave(state: *mut ffi::lua_State, exit: Exit) -> c_int {
    // SAFETY: the error is on the top of the stack.
    unsafe {
        match exit {
            Exit::Return(count) => count,
            Exit::Error => ffi::lua_error(state),
            Exit::BadArgument(slot) => {
                ffi::luaL_argerror(state, slot, ffi::lua_tostring(state, -1))
            }
            Exit::Unwind => {
                ffi::lua_settop(state, 0);
                unwind(state);
                0
            }
        }
    }
}

unsafe extern "C-unwind" fn call_native(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: `push_closure` has put a `Native` in that upvalue.
    unsafe {
        let native = ffi::lua_touserdata(state, ffi::lua_upvalueindex(RUST_FUNCTION));
        let exit = run(state, std::mem::transmute::<*mut c_void, Native>(native));
        leave(state, exit)
    }
}

unsafe extern "C-unwind" fn call_guarded(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: `guard` has put a `Guard` and a C function in those upvalues.
    unsafe {
        let guard = ffi::lua_touserdata(state, ffi::lua_upvalueindex(RUST_FUNCTION));
        let guard = std::mem::transmute::<*mut c_void, Guard>(guard);
        let guarded = ffi::lua_tocfunction(state, ffi::lua_upvalueindex(GUARDED_FUNCTION));
        match (run(state, |stack| guard(stack).map(|()| 0)), guarded) {
            (Exit::Return(_), Some(guarded)) => guarded(state),
            (exit, _) => leave(state, exit),
        }
    }
}

impl<'a> Stack<'a> {
    #[cold]
    fn push_error(&mut self, raise: Raise) -> Result<Exit, Raise> {
        if matches!(raise, Raise::Top) && self.top() > 0 {
            return Ok(Exit::Error);
        }
        self.floor = 0;
        self.truncate(0);
        match raise {
            Raise::Message(text) => {
                self.push_bytes(text)?;
                // SAFETY: an empty frame has room for two values, and both are strings.
                unsafe {
                    ffi::luaL_where(self.state, 1);
                    ffi::lua_insert(self.state, 1);
                    ffi::lua_concat(self.state, 2);
                }
                Ok(Exit::Error)
            }
            Raise::Argument(slot, text) => self.push_bytes(text).map(|()| Exit::BadArgument(slot)),
            Raise::Top | Raise::Stop => Err(self.meter().stop(Stop::Host).into()),
        }
    }

    pub fn push_native(&mut self, native: Native) -> Result<(), Raise> {
        self.push(Value::Nil)?;
        self.push_closure(native)
    }

    /// Pops a value, which `native` will get from [`Self::push_upvalue`].
    pub fn push_closure(&mut self, native: Native) -> Result<(), Raise> {
        assert!(self.top() > self.floor);
        self.reserve(1)?;
        // SAFETY: there is room, and both upvalues are on the top.
        unsafe {
            ffi::lua_pushlightuserdata(self.state, native as *mut c_void);
            ffi::lua_pushcclosure(self.state, call_native, RUST_FUNCTION);
        }
        Ok(())
    }

    /// Only for natives and guards.
    pub fn push_upvalue(&self) -> Result<Slot, Raise> {
        // SAFETY: the record is plain data. There is a level 0 only within a function.
        let is_called = unsafe { ffi::lua_getstack(self.state, 0, &mut std::mem::zeroed()) } != 0;
        assert!(is_called);
        self.push_pseudo(ffi::lua_upvalueindex(1))
    }

    /// Replaces one of Lua's own functions, on the top of the stack, with a guarded one.
    pub fn guard(&mut self, guard: Guard) -> Result<(), Raise> {
        let function = self.top();
        assert!(self.get(function) == Value::Function && !self.is_lua_function(function));
        self.reserve(3)?;
        // SAFETY: there is room. Those functions have at most one upvalue, which keeps its place.
        unsafe {
            assert!(ffi::lua_getupvalue(self.state, function, 2).is_null());
            if ffi::lua_getupvalue(self.state, function, 1).is_null() {
                ffi::lua_pushnil(self.state);
            }
            ffi::lua_pushlightuserdata(self.state, guard as *mut c_void);
            ffi::lua_pushvalue(self.state, function);
            ffi::lua_pushcclosure(self.state, call_guarded, GUARDED_FUNCTION);
        }
        self.replace(function);
        Ok(())
    }

    /// Pins all that is on the stack until the native returns.
    #[inline]
    pub fn arguments(&mut self) -> Arguments<'a> {
        // Whatever raises the floor for a while would lower it past these again.
        assert_eq!(self.floor, 0);
        self.floor = self.top();
        Arguments {
            stack: Stack { ..*self },
        }
    }
}

/// A native's arguments, read as Lua's own functions read theirs.
pub struct Arguments<'a> {
    stack: Stack<'a>,
}

impl Arguments<'_> {
    #[inline]
    pub fn count(&self) -> Slot {
        self.stack.floor
    }

    /// The slot, or one that is not in use if it holds no argument.
    #[inline]
    fn own(&self, slot: Slot) -> Slot {
        if slot <= self.count() { slot } else { 0 }
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> Value<'_> {
        self.stack.get(self.own(slot))
    }

    #[cold]
    pub fn mismatch(&self, slot: Slot, expected: &str) -> Raise {
        let found = match self.own(slot) {
            0 => "no value",
            _ => self.get(slot).type_name(),
        };
        Raise::Argument(slot, format!("{expected} expected, got {found}"))
    }

    #[inline]
    pub fn text(&self, slot: Slot) -> Result<&[u8], Raise> {
        (self.stack.text(self.own(slot))).ok_or_else(|| self.mismatch(slot, "string"))
    }

    #[inline]
    pub fn number(&self, slot: Slot) -> Result<f64, Raise> {
        (self.stack.number(self.own(slot))).ok_or_else(|| self.mismatch(slot, "number"))
    }

    #[inline]
    pub fn integer_or(&self, slot: Slot, default: i64) -> Result<i64, Raise> {
        match self.get(slot) {
            Value::Nil => Ok(default),
            _ => self.number(slot).map(|number| number as i64),
        }
    }
}
