/* Lua as one unit, so that the compiler inlines across its files. `build.rs` finds them.
 * The libraries for files, the system, modules and debugging are left out. */

#define LUA_USE_POSIX
#define LUA_CORE
#define LUA_LIB
#define luaall_c
#include "lua.h"

#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Up to here a string has the hash that it has in Redis, and so its place in the order of `pairs`. */
#define MAX_BYTEWISE_BYTES 1024

/* Returns how many bytes are left to Lua's own hash: all or none. That one is so slow that a few
 * concatenations of long strings would outlast a script's time before the meter is consulted. */
static size_t hash_if_long(const char *bytes, size_t len, unsigned int *hash) {
    uint64_t state = len, word;
    if (len <= MAX_BYTEWISE_BYTES) return len;
    for (size_t at = 0; at < len; at += sizeof word) {
        /* The last word overlaps the one before. */
        memcpy(&word, bytes + (len - at < sizeof word ? len - sizeof word : at), sizeof word);
        state = (state ^ word) * 0x9e3779b97f4a7c15u;
        state ^= state >> 32;
    }
    *hash = (unsigned int)(state * 0x9e3779b97f4a7c15u >> 32);
    return 0;
}

#include "lapi.c"
#include "lcode.c"
#include "ldebug.c"
#include "ldo.c"
#include "ldump.c"
#include "lfunc.c"
#include "lgc.c"
#include "llex.c"
#include "lmem.c"
#include "lobject.c"
#include "lopcodes.c"
#include "lparser.c"
#include "lstate.c"
#include "lstring_edited.c"
#include "ltable.c"
#include "ltm.c"
#include "lundump.c"
#include "lvm.c"
#include "lzio.c"

#include "lauxlib.c"
#include "lbaselib.c"
#include "lmathlib.c"
#include "lstrlib.c"
#include "ltablib.c"
