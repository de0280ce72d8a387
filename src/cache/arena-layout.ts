/**
 * Where things lie in an arena, in bytes. The WebAssembly core imports this file too, so it holds plain numbers only.
 *
 * Parts of fixed size come first. After them come the columns, with an item for each slot, and then the slots.
 */

/** Odd during a change. It also moves whenever a slot is given to another block. */
export const SEQUENCE = 0;
export const SLOT_COUNT = 4;
export const SLOTS_START = 8;
export const ROOT_BLOCK = 12;
/** 1 if the latest block to come in pushed another out. */
export const IS_FULL = 16;
/** One more than the descriptor that callers may read blocks from; 0 if there is none. */
export const DEVICE = 20;
export const BUCKET_COUNT = 24;
export const HINT_COUNT = 28;
/** How many sets of locks there are. While there are none, readers need not look at `LOCK_COUNTS`. */
export const LOCK_SETS = 32;
/** 1 while the tree is being recovered, and may lack writes that were acknowledged. */
export const IS_RECOVERING = 36;

/** The clock, the epoch and the hit counters each have a cache line. */
export const CLOCK = 64;
export const EPOCH = 128;
export const CALLER_HITS = 192;

/** The worker's own counts. */
export const DIRTY_SLOTS = 256;
export const FREE_SLOTS = 260;
export const PAGE_COUNT = 264;
export const ROOT_CHECKSUM = 268;
export const SPLITS = 272;
export const MERGES = 276;
export const EVICTIONS = 280;
export const GENERATION = 288;

/** How far the latest run of puts has got. It is kept here so that it outlasts an error thrown through the core. */
export const RUN_PUTS = 296;
export const RUN_FRAME_BYTES = 300;
export const RUN_NEW_INODES = 304;
export const RUN_CHANGE_BYTES = 308;
export const RUN_NEXT_BLOCK = 312;
/** 1 while a put is half made. */
export const RUN_IS_MID_PUT = 316;

/** Where each column starts. */
export const BUCKETS_START = 320;
export const LINKS_START = 324;
export const BLOCKS_START = 328;
export const VERSIONS_START = 332;
export const STAMPS_START = 336;
export const HINTS_START = 340;
export const IS_PAGE_START = 344;
export const PLACES_START = 348;
export const PINS_START = 352;
export const OLDER_START = 356;
export const NEWER_START = 360;
export const FREE_LIST_START = 364;
export const GHOSTS_START = 368;
export const USERS_START = 372;
/** An i32 for each user of the cache: how many slots it has filled. User 0 is all who are no tenant. */
export const USER_SLOTS_START = 376;
export const CACHE_USERS = 4096;
/** An f64 for each hash of an inode: `USE_CLOCK` when a key of an evicting bucket was last read or written. */
export const USES_START = 380;
export const USE_HASHES = 1 << 19;
export const USE_CLOCK = 448;

/** An i32 for each hash of a name or an inode: how many locks are on those with that hash. */
export const LOCK_COUNTS = 4096;
export const LOCK_HASH_BITS = 12;

export const MAX_DEPTH = 32;
export const KEY_ROOM = 1104;

/** The worker's room for building pages, and for the separators that a split carries up. */
export const BUILT_PAGE = LOCK_COUNTS + (4 << LOCK_HASH_BITS);
export const SOURCE_PAGE = BUILT_PAGE + 4096;
export const SEPARATORS = SOURCE_PAGE + 4096;
export const SEALED_SLOTS = SEPARATORS + MAX_DEPTH * KEY_ROOM;
export const MAX_SEALED = 1024;

/** A run of puts: its frames as they came, the changes that it made, and two f64 for each put (see `PutRun`). */
export const RUN_FRAMES = SEALED_SLOTS + 4 * MAX_SEALED;
export const RUN_FRAMES_ROOM = 131072;
export const RUN_CHANGES = RUN_FRAMES + RUN_FRAMES_ROOM;
export const RUN_CHANGES_ROOM = 131072;
export const RUN_OUTCOMES = RUN_CHANGES + RUN_CHANGES_ROOM;
export const MAX_RUN_PUTS = 256;
/** The block maps of the value that is being replaced, and of the new one. */
export const OLD_MAP = RUN_OUTCOMES + 16 * MAX_RUN_PUTS;
export const NEW_MAP = OLD_MAP + 512;

/** Each thread has a scratch area for its lookups. The first is the worker's. */
export const SCRATCH_AREAS = NEW_MAP + 512;
export const SCRATCH_AREA_COUNT = 256;
export const SCRATCH_BYTES = 1536;
export const COLUMNS = SCRATCH_AREAS + SCRATCH_AREA_COUNT * SCRATCH_BYTES;

/** Within a scratch area: the key, and what the last lookup found. */
export const KEY = 0;
export const VALUE_LENGTH = KEY_ROOM;
export const LEAF_DEPTH = VALUE_LENGTH + 4;
export const FOUND_INODE = LEAF_DEPTH + 4;
/** Each page from the root down, and the child taken in each inner one. */
export const PATH_PAGES = FOUND_INODE + 8;
export const PATH_INDEXES = PATH_PAGES + 4 * MAX_DEPTH;

/** Stamps below those of the clock: read ahead and not yet asked for; asked for once. */
export const PREFETCHED = -1;
export const USED_ONCE = 0;

/** Why a block comes into the cache. */
export const FOR_READ = 0;
export const FOR_PREFETCH = 1;
export const FOR_WRITE = 2;

/** What the core can find wrong. cache/core.ts has the words for each. */
export const INDEX_HAS_CYCLE = 0;
export const NO_SLOT_TO_EVICT = 1;
export const SPLIT_MADE_NO_ROOM = 2;
export const CLEAN_PAGE_CHANGED = 3;
export const BLOCK_CACHED_TWICE = 4;
export const SLOT_NOT_INDEXED = 5;

/** What `findValue` gives in place of an offset. */
export const NO_SUCH_KEY = 0;
export const NEEDS_MORE_CARE = 1;
