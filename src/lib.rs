//! A sharded Redis-protocol server for sorted sets and sets.
