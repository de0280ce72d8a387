/** What the core asks of JavaScript. Any of these may throw, and the error passes through the core to its caller. */

/** Reads and verifies a page into the cache, and gives its slot. On a caller's thread it throws. */
export declare function loadPage(block: i32, checksum: i32): i32;
export declare function allocatePage(): i32;
/** Called while the cache still has the page as it was. `checkpointed`: the last checkpoint still reaches the block. */
export declare function releasePage(block: i32, checkpointed: bool): void;
export declare function checksumOfSlot(slot: i32): i32;

/** Claims a run of up to `count` blocks for values, and gives its end. Its start is put in `RUN_NEXT_BLOCK`. */
export declare function claimBlocks(count: i32, valueBlocks: i32): i32;
/** Takes note of new data in a slot, and gives its checksum. */
export declare function storedBlock(slot: i32): i32;
export declare function freeBlocks(ino: f64, block: i32, count: i32): void;
/** Whether somebody holds, locks or has frozen the inode, or has locked a name in it. */
export declare function isInUse(ino: f64, isDirectory: bool): bool;
/** Counts a put against its accounts, either of which may be 0. False, and nothing is counted, if one has no room. */
export declare function chargePut(tenant: f64, bucket: f64, ino: f64, bytes: f64, files: i32): bool;

/** Throws. */
export declare function broken(invariant: i32): void;
