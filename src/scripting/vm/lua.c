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

/* Most numbers are counts and times, for which libc's general conversions are slow. */
static void write_number(char *text, double number) {
    /* From 1e14 on, the format has an exponent. */
    if (!signbit(number) && number < 1e14 && number == (double)(int64_t)number) {
        int64_t whole = (int64_t)number;
        size_t len = 1;
        for (int64_t bound = 10; bound <= whole; bound *= 10) len++;
        for (text[len] = '\0'; len > 0; whole /= 10) text[--len] = (char)('0' + whole % 10);
    } else {
        snprintf(text, LUAI_MAXNUMBER2STR, LUA_NUMBER_FMT, number);
    }
}

static double read_number(const char *text, char **end) {
    int64_t whole = 0;
    size_t len = 0;
    /* A double holds any 15 digits exactly. */
    while (len < 15 && text[len] >= '0' && text[len] <= '9') whole = whole * 10 + (text[len++] - '0');
    if (len == 0 || text[len] != '\0') return strtod(text, end);
    *end = (char *)text + len;
    return (double)whole;
}

#undef lua_number2str
#define lua_number2str write_number
#undef lua_str2number
#define lua_str2number read_number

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
