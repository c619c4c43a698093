//! Each thread's interpreter, and one run of a script on it.

use std::cell::Cell;

use super::cache::{Digest, Script};
use super::meter::{Limits, Stop};
use super::vm::{Raise, Returns, Slot, Stack, Value, Vm};
use super::{Host, convert, sandbox};
use crate::command::Error;
use crate::resp::{Args, Reply};

/// An interpreter that is left with more than this is replaced.
const KEPT_BYTES: usize = 16 << 20;
const KEPT_FUNCTIONS: usize = 2048;

/// Places in the registry. Compiled scripts follow.
const REAL_GLOBALS: usize = 1;
const ERROR_HANDLER: usize = 2;
const FIRST_FUNCTION: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Returned,
    /// The reply is an error.
    Failed,
    /// The reply is the compiler's error.
    Invalid,
    /// There is no reply, and what the script has done is to be taken back.
    Stopped(Stop),
}

/// Each compiled script's place in the registry.
type Functions = foldhash::HashMap<Digest, usize>;

struct Interpreter {
    vm: Vm,
    functions: Functions,
}

thread_local! {
    static INTERPRETER: Cell<Option<Box<Interpreter>>> = const { Cell::new(None) };
}

impl Interpreter {
    fn new() -> Box<Self> {
        let mut vm = Vm::new();
        vm.meter().start(&Limits {
            memory_bytes: usize::MAX,
            ..Limits::default()
        });
        let built = vm.enter(None, |stack| {
            let registry = stack.push_registry()?;
            stack.push_globals()?;
            stack.set_item(registry, REAL_GLOBALS);
            stack.push_native(note_error)?;
            stack.set_item(registry, ERROR_HANDLER);
            sandbox::build(stack)
        });
        assert!(built.is_ok(), "the sandbox depends on no input");
        Box::new(Self {
            vm,
            functions: Default::default(),
        })
    }
}

fn note_error(stack: &mut Stack<'_>) -> Returns {
    stack.run_state().borrow_mut().error_position = stack.position();
    Ok(1)
}

fn push_function(stack: &mut Stack<'_>, script: &Script) -> Result<(), Raise> {
    if let Some(bytecode) = script.bytecode.get() {
        return stack.push_bytecode(bytecode);
    }
    stack.compile(&script.source, b"@user_script")?;
    script.bytecode.get_or_init(|| stack.dump());
    Ok(())
}

/// Takes it from the registry, or else puts it there for the next run.
fn push_kept_function(
    stack: &mut Stack<'_>,
    registry: Slot,
    functions: &mut Functions,
    script: &Script,
) -> Result<(), Raise> {
    if let Some(&place) = functions.get(&script.digest) {
        return stack.push_item(registry, place).map(drop);
    }
    push_function(stack, script)?;
    let place = FIRST_FUNCTION + functions.len();
    stack.push_copy(stack.top())?;
    stack.set_item(registry, place);
    functions.insert(script.digest, place);
    Ok(())
}

fn compiler_error(stack: &Stack<'_>) -> Error {
    let message = stack.text(stack.top()).unwrap_or_default();
    Error::Line([b"ERR Error compiling script (new function): ", message].concat())
}

/// The error on the top of the stack, as the client gets it.
fn script_error(stack: &mut Stack<'_>, script: &Script) -> Result<Error, Raise> {
    let error = stack.top();
    let mut line = match stack.get(error) {
        Value::Table => {
            let message = stack.text(stack.push_field(error, "err")?);
            message.unwrap_or(b"ERR unknown error").to_vec()
        }
        Value::Boolean(flag) => format!("ERR {flag}").into_bytes(),
        other => {
            let name = other.type_name().as_bytes();
            [b"ERR ", stack.text(error).unwrap_or(name)].concat()
        }
    };
    if let Some(position) = stack.run_state().borrow_mut().error_position.take() {
        line.extend([b" script: ", &script.digest[..], b", on ", &position, b"."].concat());
    }
    Ok(Error::Line(line))
}

fn set_list(
    stack: &mut Stack<'_>,
    globals: Slot,
    name: &str,
    items: Args<'_>,
) -> Result<(), Raise> {
    stack.push_bytes(name)?;
    let list = stack.push_table(items.len(), 0)?;
    for (index, item) in items.iter().enumerate() {
        stack.push_bytes(item)?;
        stack.set_item(list, index + 1);
    }
    stack.set_pair(globals)
}

/// Leaves nothing of a run reachable. Nil would cost the names their places in the table.
fn clear_lists(stack: &mut Stack<'_>) -> Result<(), Raise> {
    let globals = stack.push_item(stack.push_registry()?, REAL_GLOBALS)?;
    ["KEYS", "ARGV"].into_iter().try_for_each(|name| {
        stack.push_bytes(name)?;
        stack.push(Value::Boolean(false))?;
        stack.set_pair(globals)
    })
}

fn with_interpreter<T>(limits: &Limits, work: impl FnOnce(&mut Interpreter) -> T) -> T {
    let mut interpreter = INTERPRETER.take().unwrap_or_else(Interpreter::new);
    interpreter.vm.meter().start(limits);
    let result = work(&mut interpreter);
    if interpreter.vm.meter().used_bytes() <= KEPT_BYTES
        && interpreter.functions.len() <= KEPT_FUNCTIONS
    {
        INTERPRETER.set(Some(interpreter));
    }
    result
}

/// Frees this thread's interpreter, with all that it has compiled.
pub fn drop_interpreter() {
    INTERPRETER.take();
}

/// Compiles a script without running it.
pub fn check(script: &Script, limits: &Limits) -> Result<(), Error> {
    with_interpreter(limits, |Interpreter { vm, .. }| {
        vm.enter(None, |stack| match push_function(stack, script) {
            Ok(()) => Ok(()),
            Err(Raise::Top) => Err(compiler_error(stack)),
            Err(_) => Err(Error::Invalid(
                "Error compiling script (new function): it takes too much time or memory",
            )),
        })
    })
}

/// Runs a script with these as `KEYS` and `ARGV`, and adds its reply to `reply`.
pub fn run(
    script: &Script,
    (keys, arguments): (Args<'_>, Args<'_>),
    host: &mut dyn Host,
    limits: &Limits,
    reply: &mut Reply,
) -> Ending {
    let start = reply.len();
    let mut attempt = |stack: &mut Stack<'_>, functions: &mut Functions| {
        stack.run_state().borrow_mut().reset();
        let registry = stack.push_registry()?;
        let globals = stack.push_item(registry, REAL_GLOBALS)?;
        set_list(stack, globals, "KEYS", keys)?;
        set_list(stack, globals, "ARGV", arguments)?;
        let handler = stack.push_item(registry, ERROR_HANDLER)?;
        match push_kept_function(stack, registry, functions, script) {
            Err(Raise::Top) => return Ok(Err((Ending::Invalid, compiler_error(stack)))),
            other => other?,
        }
        match stack.call(handler + 1, Some(handler)) {
            Err(Raise::Top) => return Ok(Err((Ending::Failed, script_error(stack, script)?))),
            other => other?,
        }
        let written = convert::write_reply(stack, handler + 1, limits.reply_bytes, reply)?;
        Ok(written.map_err(|error| (Ending::Failed, error)))
    };
    let result: Result<Result<(), (Ending, Error)>, Stop> =
        with_interpreter(limits, |Interpreter { vm, functions }| {
            let result = vm.enter(Some(host), |stack| attempt(stack, functions));
            vm.meter().stopped()?;
            if vm.enter(None, clear_lists).is_ok() {
                vm.collect_young();
            }
            result.map_err(|_: Raise| Stop::Memory)
        });
    match result {
        Ok(Ok(())) if reply.bytes().get(start) == Some(&b'-') => Ending::Failed,
        Ok(Ok(())) => Ending::Returned,
        Ok(Err((ending, error))) => {
            reply.truncate(start);
            error.write(reply);
            ending
        }
        Err(stop) => {
            reply.truncate(start);
            Ending::Stopped(stop)
        }
    }
}
