//! Builds Lua 5.1 from the sources in the `lua-src` crate, as `src/scripting/vm/lua.c` sets it up.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

const UNIT: &str = "src/scripting/vm/lua.c";
const WRITE_RULES: &str = "--write-rules";

/// Edits to `lstring.c`, which makes every string. The functions that they call are in [`UNIT`].
const EDITS: [(&str, &str); 3] = [
    // Stock Lua hashes at most 32 bytes, so making many similar strings takes quadratic time.
    ("step = (l>>5)+1;", "step = 1;"),
    ("for (l1=l;", "for (l1=hash_if_long(str, l, &h);"),
    (
        "tb->nuse++;",
        "tb->nuse++; note_young_string(ts->tsv.hash);",
    ),
];

fn main() -> Result<(), Box<dyn Error>> {
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or("OUT_DIR is not set")?);
    let rules = out.join("rules");
    if env::args().any(|argument| argument == WRITE_RULES) {
        let mut build = lua_src::Build::new();
        build.out_dir(rules).try_build(lua_src::Lua51)?;
        return Ok(());
    }
    println!("cargo:rerun-if-changed={UNIT}");

    let sources = find_sources(&rules)?;
    let mut text = fs::read_to_string(sources.join("lstring.c"))?;
    for (old, new) in EDITS {
        if text.matches(old).count() != 1 {
            return Err(format!("lstring.c does not have `{old}` exactly once").into());
        }
        text = text.replace(old, new);
    }
    fs::write(out.join("lstring_edited.c"), text)?;

    let mut build = cc::Build::new();
    if env::var_os("CARGO_CFG_DEBUG_ASSERTIONS").is_some() {
        build.define("LUA_USE_APICHECK", None);
    }
    // In every profile, so that scripts in tests meet the limits that they would in a release.
    build.opt_level(2).warnings(false);
    build.include(sources).include(out).file(UNIT);
    Ok(build.try_compile("lua")?)
}

/// `lua-src` can only compile its sources, and does not say where they are. So this program runs
/// again with `-M`, for which the compiler writes a rule for `make` in place of each object.
fn find_sources(rules: &Path) -> Result<PathBuf, Box<dyn Error>> {
    // Its status does not count, as an archiver may refuse text.
    Command::new(env::current_exe()?)
        .arg(WRITE_RULES)
        .env("CFLAGS", env::var("CFLAGS").unwrap_or_default() + " -M")
        .stdout(Stdio::null())
        .status()?;
    let sources = fs::read_dir(rules.join("lib"))?.find_map(|file| {
        let rule = fs::read_to_string(file.ok()?.path()).ok()?;
        let (_, folder) = rule.split_once("/lstring.c")?.0.rsplit_once(": ")?;
        let folder = folder.trim_start_matches([' ', '\\', '\n']);
        Some(PathBuf::from(folder.replace("\\ ", " ")))
    });
    fs::remove_dir_all(rules)?;
    Ok(sources.ok_or("the C compiler did not name Lua's sources")?)
}
