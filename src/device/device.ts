/** What a partition needs of its disk. Every call is synchronous; this interface is the seam for faults and models. */

export interface CopyStatus {
  path: string;
  state: 'in-sync' | 'rebuilding' | 'stale' | 'missing' | 'failed';
  /** The share already rebuilt, from 0 to 1. */
  progress?: number;
  /** Why it is not in sync. */
  reason?: string;
}

export interface MirrorStatus {
  copies: CopyStatus[];
  /** Blocks rewritten from the other copy since the partition was opened. */
  healedBlocks: number;
}

/** What a device with several copies offers besides. */
export interface Redundancy {
  /**
   * While true, a judged read fetches every copy and makes the others equal to the first sound one. Recovery needs this:
   * a crash may leave unsynced blocks different on each copy, and what it decides to trust must be on all of them.
   */
  comparing: boolean;
  /** Does one slice of upkeep; true if more is waiting. To be called about once a second otherwise. Never throws. */
  maintain(nowMs: number): boolean;
  status(): MirrorStatus;
}

export interface Device {
  /** The size of a block device; Infinity for a file, which grows. */
  readonly limitBytes: number;

  /** Present on a plain file that other threads may read and sync. Wrappers drop it. */
  readonly descriptor?: number;

  /** Present on a mirror. A device that wraps another passes it on. */
  readonly redundancy?: Redundancy;

  /**
   * Fills `target`; what was never written reads as zeros. `isSound` judges the bytes in `target`, and its verdict is
   * returned. A device with several copies tries each until one is sound, and heals the others from it.
   * Position and length are whole blocks.
   */
  read(target: Uint8Array, positionBytes: number, isSound?: () => boolean): boolean;

  /**
   * Writes all of `source` or throws, perhaps after writing a part. The bytes then survive the process, but not a power
   * cut. Position and length are whole blocks; the memory may have any alignment.
   */
  write(source: Uint8Array, positionBytes: number): void;

  /** Makes every earlier write survive a power cut. After a failure nothing is known of those writes. */
  sync(): void;

  /** Claims space from the host, so that writes to the range will not run out of it. False if the host is full. */
  reserve(positionBytes: number, lengthBytes: number): boolean;

  /** Gives a range back to the host, if it can. Its content is undefined afterwards. Never throws. */
  discard(positionBytes: number, lengthBytes: number): void;

  /** Says that the host need not keep a range in its own cache. Never throws. */
  uncache?(positionBytes: number, lengthBytes: number): void;

  close(): void;
}

/** A way to sync a device while its other calls go on. */
export interface BackgroundSync {
  /** Whether one may begin now. Ask only when there is a use for one. */
  readonly isReady: boolean;
  readonly isUnderWay: boolean;
  /** It stays set, since a sync that was overtaken may fail when nobody waits for it. */
  readonly hasFailed: boolean;
  /** It covers the writes so far, and perhaps some later ones. */
  begin(): void;
  /** Call it once it is no longer under way. It throws if the sync failed. */
  finish(): void;
}

/** A device that may be one copy of a mirror. */
export interface Copy extends Device {
  /** Nothing was ever written beyond this. */
  sizeBytes(): number;
  /** Tells this file from another that is later given its name; 0 where that cannot be told. */
  fingerprint(): number;
  /** False once the file has been deleted or replaced. */
  isLinked(): boolean;
}
