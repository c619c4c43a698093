/* Lua as one unit, so that the compiler inlines across its files. `build.rs` finds them.
 * The libraries for files, the system, modules and debugging are left out. */

#define LUA_USE_POSIX
#define LUA_CORE
#define LUA_LIB
#define luaall_c
/* A smaller table of strings shrinks and grows again in every cycle. */
#define MINSTRTABSIZE 1024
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

/* The hashes of this thread's newest strings. They only tell where to look for garbage. */
#define MAX_YOUNG_STRINGS 256
static _Thread_local unsigned int young_hashes[MAX_YOUNG_STRINGS], young_count;

static void note_young_string(unsigned int hash) {
    if (young_count < MAX_YOUNG_STRINGS) young_hashes[young_count++] = hash;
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

/* These keep the pause after a run short. */
#define MAX_MARKED_BYTES 32768
#define MAX_FREED_OBJECTS 4096

/* Frees the unreachable objects at the start of a list, which are its newest. */
static void free_young(lua_State *L, GCObject **list) {
    for (int freed = 0; freed < MAX_FREED_OBJECTS; freed++) {
        GCObject *object = *list;
        if (object == NULL || !iswhite(object) || testbit(object->gch.marked, FIXEDBIT)) return;
        /* A coroutine's open upvalues need the real sweep. */
        if (object->gch.tt == LUA_TTHREAD) return;
        *list = object->gch.next;
        freeobj(L, object);
    }
}

/* Frees what the last run has made, while that is in the processor's cache and without marking
 * every cached script again. Nothing may be running.
 *
 * The collector is left waiting at the end of its mark phase, where old objects stay marked and
 * Lua's barriers note every change to them. Whatever is not freed here adds up until the
 * collector's own threshold has it finish that cycle. */
void zshard_collect_young(lua_State *L) {
    global_State *g = G(L);
    unsigned int strings = young_count;
    young_count = 0;
    if (g->gcstate == GCSpause) markroot(L);
    if (g->gcstate != GCSpropagate) return;
    for (l_mem marked = 0; g->gray != NULL; marked += propagatemark(g)) {
        if (marked > MAX_MARKED_BYTES) return;
    }
    /* After this, all that is white is unreachable. Its switch to the sweep phase is taken back. */
    atomic(L);
    g->currentwhite = cast_byte(otherwhite(g));
    g->gcstate = GCSpropagate;
    free_young(L, &g->rootgc);
    for (unsigned int at = 0; at < strings; at++) {
        free_young(L, &g->strt.hash[lmod(young_hashes[at], g->strt.size)]);
    }
}
