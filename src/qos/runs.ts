/** A file's layout as runs of blocks, in the order of the file: comparing two, and counting its fragments. */

export interface Run {
  fileBlock: number;
  /** Where it starts on the device. */
  block: number;
  count: number;
}

export const blocksIn = (runs: readonly Run[]): number => runs.reduce((sum, { count }) => sum + count, 0);

/** How many separate stretches of the device the file takes. A hole breaks none. */
export function fragmentsOf(runs: readonly Run[]): number {
  return runs.filter((run, index) => index === 0 || run.block !== runs[index - 1].block + runs[index - 1].count).length;
}

/** The parts of `now` that are not where they were. Undefined if a block of `before` has become a hole. */
export function changedRuns(before: readonly Run[], now: readonly Run[]): Run[] | undefined {
  const changed: Run[] = [];
  let survivors = 0;
  let next = 0;
  for (const { fileBlock, block, count } of now) {
    const end = fileBlock + count;
    let from = fileBlock;
    const addUpTo = (to: number): void => {
      if (to > from) changed.push({ fileBlock: from, block: block + from - fileBlock, count: to - from });
    };
    for (; next < before.length && before[next].fileBlock < end; next++) {
      const old = before[next];
      const start = Math.max(old.fileBlock, fileBlock);
      const stop = Math.min(old.fileBlock + old.count, end);
      if (stop <= start) continue;
      survivors += stop - start;
      if (old.block - old.fileBlock === block - fileBlock) {
        addUpTo(start);
        from = stop;
      }
      if (old.fileBlock + old.count > end) break;
    }
    addUpTo(end);
  }
  return survivors === blocksIn(before) ? changed : undefined;
}
