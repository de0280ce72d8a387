/** What a partition needs of its disk. Every call is synchronous; this interface is the seam for faults and models. */

export interface Device {
  /** The size of a block device; Infinity for a file, which grows. */
  readonly limitBytes: number;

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

  close(): void;
}
