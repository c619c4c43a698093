//! Lua's stack, with every operation checked so that none can raise an error.

use std::ffi::{CStr, c_int};

use mlua_sys as ffi;

use super::{Context, Raise, context_of};

/// A place on the stack, counted from 1.
pub type Slot = c_int;

#[derive(Clone, Copy, PartialEq)]
pub enum Value<'s> {
    Nil,
    Boolean(bool),
    Number(f64),
    String(&'s [u8]),
    Table,
    Function,
    Thread,
    /// `cjson.null`, the only userdata.
    Null,
}

impl Value<'_> {
    pub fn type_name(self) -> &'static str {
        match self {
            Self::Nil => "nil",
            Self::Boolean(_) => "boolean",
            Self::Number(_) => "number",
            Self::String(_) => "string",
            Self::Table => "table",
            Self::Function => "function",
            Self::Thread => "thread",
            Self::Null => "userdata",
        }
    }

    pub fn is_true(self) -> bool {
        !matches!(self, Self::Nil | Self::Boolean(false))
    }
}

/// Whatever removes a value takes `&mut self`, so a borrowed string stays alive.
pub struct Stack<'a> {
    pub(super) state: *mut ffi::lua_State,
    pub(super) context: &'a Context,
    /// The slots up to this one are never removed, as [`super::Arguments`] borrows from them.
    pub(super) floor: Slot,
}

impl Stack<'_> {
    /// # Safety
    /// `state` must be the running thread of a `Vm`, with no other `Stack` in use on this frame.
    #[inline]
    pub(super) unsafe fn new(state: *mut ffi::lua_State) -> Self {
        Self {
            state,
            // SAFETY: the caller's promise.
            context: unsafe { context_of(state) },
            floor: 0,
        }
    }

    #[inline]
    pub fn top(&self) -> Slot {
        // SAFETY: the state is live.
        unsafe { ffi::lua_gettop(self.state) }
    }

    #[inline]
    pub(super) fn type_of(&self, slot: Slot) -> c_int {
        if slot < 1 || slot > self.top() {
            return ffi::LUA_TNONE;
        }
        // SAFETY: the slot is in use.
        unsafe { ffi::lua_type(self.state, slot) }
    }

    /// Nil if the slot is not in use.
    #[inline]
    pub fn get(&self, slot: Slot) -> Value<'_> {
        // SAFETY: each call is for the type that the slot has.
        unsafe {
            match self.type_of(slot) {
                ffi::LUA_TSTRING => {
                    let mut len = 0;
                    let start = ffi::lua_tolstring(self.state, slot, &mut len);
                    Value::String(std::slice::from_raw_parts(start.cast(), len))
                }
                ffi::LUA_TNUMBER => Value::Number(ffi::lua_tonumber(self.state, slot)),
                ffi::LUA_TBOOLEAN => Value::Boolean(ffi::lua_toboolean(self.state, slot) != 0),
                ffi::LUA_TTABLE => Value::Table,
                ffi::LUA_TFUNCTION => Value::Function,
                ffi::LUA_TTHREAD => Value::Thread,
                ffi::LUA_TLIGHTUSERDATA | ffi::LUA_TUSERDATA => Value::Null,
                _ => Value::Nil,
            }
        }
    }

    /// The value as Lua's own functions take a string: a number turns into one.
    #[inline]
    pub fn text(&self, slot: Slot) -> Option<&[u8]> {
        matches!(self.type_of(slot), ffi::LUA_TSTRING | ffi::LUA_TNUMBER).then(|| {
            let mut len = 0;
            // SAFETY: the slot holds the string from here on.
            unsafe {
                let start = ffi::lua_tolstring(self.state, slot, &mut len);
                std::slice::from_raw_parts(start.cast(), len)
            }
        })
    }

    /// The value as Lua's own functions take a number: a string may spell one.
    #[inline]
    pub fn number(&self, slot: Slot) -> Option<f64> {
        // SAFETY: the slot is in use.
        unsafe {
            (self.type_of(slot) != ffi::LUA_TNONE && ffi::lua_isnumber(self.state, slot) != 0)
                .then(|| ffi::lua_tonumber(self.state, slot))
        }
    }

    #[inline]
    pub(super) fn reserve(&self, slots: c_int) -> Result<(), Raise> {
        // SAFETY: it reports an overflow, and its allocation is not refused.
        if unsafe { ffi::lua_checkstack(self.state, slots) } == 0 {
            return Err(Raise::message("stack overflow"));
        }
        Ok(())
    }

    /// Tables are made by [`Self::push_table`], and other objects only copied.
    #[inline]
    pub fn push(&self, value: Value<'_>) -> Result<(), Raise> {
        self.reserve(1)?;
        // SAFETY: there is room, and no allocation is refused.
        unsafe {
            match value {
                Value::String(bytes) => {
                    self.meter().afford(bytes.len())?;
                    ffi::lua_pushlstring_(self.state, bytes.as_ptr().cast(), bytes.len());
                }
                Value::Number(number) => ffi::lua_pushnumber(self.state, number),
                Value::Boolean(flag) => ffi::lua_pushboolean(self.state, flag.into()),
                Value::Null => ffi::lua_pushlightuserdata(self.state, std::ptr::null_mut()),
                Value::Nil | Value::Table | Value::Function | Value::Thread => {
                    ffi::lua_pushnil(self.state);
                }
            }
        }
        Ok(())
    }

    #[inline]
    pub fn push_bytes(&self, bytes: impl AsRef<[u8]>) -> Result<(), Raise> {
        self.push(Value::String(bytes.as_ref()))
    }

    #[inline]
    pub fn push_copy(&self, slot: Slot) -> Result<(), Raise> {
        assert_ne!(self.type_of(slot), ffi::LUA_TNONE);
        self.reserve(1)?;
        // SAFETY: the slot is in use, and there is room.
        unsafe { ffi::lua_pushvalue(self.state, slot) };
        Ok(())
    }

    /// A new table, with room for this many items in sequence and this many others.
    #[inline]
    pub fn push_table(&self, items: usize, fields: usize) -> Result<Slot, Raise> {
        const MAX_PRESIZED: usize = 1 << 16;
        let room = |count: usize| count.min(MAX_PRESIZED) as c_int;
        self.reserve(1)?;
        self.check_depth()?;
        self.meter().stopped()?;
        // SAFETY: there is room, and no allocation is refused.
        unsafe { ffi::lua_createtable(self.state, room(items), room(fields)) };
        Ok(self.top())
    }

    pub(super) fn push_pseudo(&self, index: c_int) -> Result<Slot, Raise> {
        self.reserve(1)?;
        // SAFETY: there is room, and callers name a pseudo-index that exists.
        unsafe { ffi::lua_pushvalue(self.state, index) };
        Ok(self.top())
    }

    /// The table that functions compiled from now on have as their globals.
    pub fn push_globals(&self) -> Result<Slot, Raise> {
        self.push_pseudo(ffi::LUA_GLOBALSINDEX)
    }

    pub fn set_globals(&mut self, table: Slot) -> Result<(), Raise> {
        self.expect_table(table, 0);
        self.push_copy(table)?;
        // SAFETY: a table is on the top.
        unsafe { ffi::lua_replace(self.state, ffi::LUA_GLOBALSINDEX) };
        Ok(())
    }

    /// A table that no script can reach.
    #[inline]
    pub fn push_registry(&self) -> Result<Slot, Raise> {
        self.push_pseudo(ffi::LUA_REGISTRYINDEX)
    }

    #[inline]
    pub fn truncate(&mut self, top: Slot) {
        assert!((self.floor..=self.top()).contains(&top));
        // SAFETY: this only removes values that nothing borrows.
        unsafe { ffi::lua_settop(self.state, top) }
    }

    #[inline]
    pub fn pop(&mut self) {
        self.truncate(self.top() - 1);
    }

    /// Moves the top value down to `slot`, and those from there on up by one.
    pub fn insert(&mut self, slot: Slot) {
        assert!((self.floor + 1..=self.top()).contains(&slot));
        // SAFETY: the slot is in use.
        unsafe { ffi::lua_insert(self.state, slot) }
    }

    /// Pops the top value into `slot`.
    pub fn replace(&mut self, slot: Slot) {
        assert!((self.floor + 1..self.top()).contains(&slot));
        // SAFETY: the slot is in use, and nothing borrows it.
        unsafe { ffi::lua_replace(self.state, slot) }
    }

    /// `operands` values are to be popped from above it.
    #[inline]
    fn expect_table(&self, table: Slot, operands: c_int) {
        assert!(
            self.type_of(table) == ffi::LUA_TTABLE
                && self.top() - operands >= self.floor.max(table)
        );
    }

    /// What tells one table from another.
    #[inline]
    pub fn address(&self, table: Slot) -> usize {
        self.expect_table(table, 0);
        // SAFETY: the slot is in use.
        unsafe { ffi::lua_topointer(self.state, table) }.addr()
    }

    #[inline]
    pub fn length(&self, table: Slot) -> usize {
        self.expect_table(table, 0);
        // SAFETY: it is a table.
        unsafe { ffi::lua_objlen(self.state, table) }
    }

    /// Pushes `table[index]`. Like all that follow, this passes over metatables.
    #[inline]
    pub fn push_item(&self, table: Slot, index: usize) -> Result<Slot, Raise> {
        self.expect_table(table, 0);
        self.reserve(1)?;
        // SAFETY: it is a table, and there is room.
        unsafe { ffi::lua_rawgeti_(self.state, table, index as c_int) };
        Ok(self.top())
    }

    pub fn push_field(&self, table: Slot, name: &str) -> Result<Slot, Raise> {
        self.expect_table(table, 0);
        self.push_bytes(name)?;
        // SAFETY: it is a table, and the key that this replaces was pushed just now.
        unsafe { ffi::lua_rawget_(self.state, table) };
        Ok(self.top())
    }

    /// Pops a value into `table[index]`.
    #[inline]
    pub fn set_item(&mut self, table: Slot, index: usize) {
        self.expect_table(table, 1);
        // SAFETY: it is a table. Memory runs out long before one overflows.
        unsafe { ffi::lua_rawseti_(self.state, table, index as c_int) }
    }

    /// Pops a value, and then its key.
    #[inline]
    pub fn set_pair(&mut self, table: Slot) -> Result<(), Raise> {
        self.expect_table(table, 2);
        match self.get(self.top() - 1) {
            Value::Nil => return Err(Raise::message("table index is nil")),
            Value::Number(key) if key.is_nan() => return Err(Raise::message("table index is NaN")),
            _ => {}
        }
        // SAFETY: it is a table, and the key is valid.
        unsafe { ffi::lua_rawset(self.state, table) };
        Ok(())
    }

    /// Pops a value into `table[name]`.
    #[inline]
    pub fn set_field(&mut self, table: Slot, name: &str) -> Result<(), Raise> {
        self.push_bytes(name)?;
        self.insert(self.top() - 1);
        self.set_pair(table)
    }

    /// Calls `visit` with the slots of each key and value, until it returns false. It must not
    /// add to the table.
    pub fn each_pair(
        &mut self,
        table: Slot,
        mut visit: impl FnMut(&mut Self, Slot, Slot) -> Result<bool, Raise>,
    ) -> Result<(), Raise> {
        self.expect_table(table, 0);
        self.check_depth()?;
        self.reserve(3)?;
        let start = self.top();
        let floor = std::mem::replace(&mut self.floor, start + 1);
        let mut result = Ok(true);
        // SAFETY: there is room. The key that `lua_next` goes on from stays below the floor, and
        // `visit` gets a copy, which it may turn into text.
        unsafe {
            ffi::lua_pushnil(self.state);
            while matches!(result, Ok(true)) && ffi::lua_next(self.state, table) != 0 {
                ffi::lua_pushvalue(self.state, start + 1);
                result = match self.meter().spend(4) {
                    Ok(()) => visit(self, start + 3, start + 2),
                    Err(stop) => Err(stop.into()),
                };
                self.truncate(start + 1);
            }
        }
        self.floor = floor;
        self.truncate(start);
        result.map(drop)
    }

    /// Returns whether the value has one.
    #[inline]
    pub fn push_metatable(&self, slot: Slot) -> Result<bool, Raise> {
        self.reserve(1)?;
        // SAFETY: the slot is in use, and there is room.
        Ok(self.type_of(slot) != ffi::LUA_TNONE
            && unsafe { ffi::lua_getmetatable(self.state, slot) } != 0)
    }

    /// Pops a table, which becomes the metatable of `table`.
    pub fn set_metatable(&mut self, table: Slot) {
        self.expect_table(table, 1);
        self.expect_table(self.top(), 0);
        // SAFETY: both are tables.
        unsafe { ffi::lua_setmetatable(self.state, table) };
    }

    /// Calls the function at `function` with the values above it, and leaves its results there.
    /// After an error, leaves that there, as the function at `handler` has made it.
    pub fn call(&mut self, function: Slot, handler: Option<Slot>) -> Result<(), Raise> {
        assert!((self.floor + 1..=self.top()).contains(&function));
        assert!(handler.is_none_or(|handler| (1..function).contains(&handler)));
        self.check_depth()?;
        let (arguments, handler) = (self.top() - function, handler.unwrap_or(0));
        self.context.is_in_lua.set(true);
        // SAFETY: the slots are in use, and no error gets past a protected call.
        let status = unsafe { ffi::lua_pcall(self.state, arguments, ffi::LUA_MULTRET, handler) };
        self.context.is_in_lua.set(false);
        self.meter().stopped()?;
        if status == 0 { Ok(()) } else { Err(Raise::Top) }
    }

    /// Pushes `table[key]` as a script would find it.
    pub fn push_index(&mut self, table: Slot, key: Slot) -> Result<(), Raise> {
        unsafe extern "C-unwind" fn index(state: *mut ffi::lua_State) -> c_int {
            // SAFETY: it has two arguments, and this frame owns nothing.
            unsafe { ffi::lua_gettable_(state, 1) };
            1
        }
        self.reserve(1)?;
        // SAFETY: there is room.
        unsafe { ffi::lua_pushcfunction(self.state, index) };
        self.push_copy(table)?;
        self.push_copy(key)?;
        self.call(self.top() - 2, None)
    }

    pub fn is_lua_function(&self, slot: Slot) -> bool {
        // SAFETY: the slot is in use.
        self.get(slot) == Value::Function && unsafe { ffi::lua_iscfunction(self.state, slot) } == 0
    }

    /// Makes room for this many values in a coroutine, which could not handle a refusal.
    pub fn reserve_in(&self, thread: Slot, values: c_int) {
        if self.get(thread) == Value::Thread {
            // SAFETY: it is a thread, and no allocation is refused.
            unsafe { ffi::lua_checkstack(ffi::lua_tothread(self.state, thread), values) };
        }
    }

    pub fn collect_garbage(&mut self) {
        // SAFETY: there are no finalizers, and no allocation is refused.
        unsafe { ffi::lua_gc(self.state, ffi::LUA_GCCOLLECT, 0) };
    }

    /// `source:line` of the innermost Lua function.
    pub fn position(&self) -> Option<Vec<u8>> {
        const MAX_LEVELS: c_int = 8;
        // SAFETY: the record is plain data, which `lua_getinfo` fills for a level that exists.
        unsafe {
            let mut info: ffi::lua_Debug = std::mem::zeroed();
            for level in 1..MAX_LEVELS {
                if ffi::lua_getstack(self.state, level, &mut info) == 0 {
                    break;
                }
                ffi::lua_getinfo(self.state, c"Sl".as_ptr(), &mut info);
                if info.currentline > 0 {
                    let line = format!(":{}", info.currentline);
                    return Some(
                        [CStr::from_ptr(info.source).to_bytes(), line.as_bytes()].concat(),
                    );
                }
            }
        }
        None
    }
}
