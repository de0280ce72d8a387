/** Gathers concurrent puts into one transaction, for the peers that do not do so themselves. */

export interface Put {
  key: string;
  value: Buffer;
}

export function groupCommit(commit: (puts: Put[]) => unknown): (key: string, value: Buffer) => Promise<unknown> {
  let gathering: { puts: Put[]; committed: Promise<unknown> } | undefined;
  let previous: Promise<unknown> = Promise.resolve();

  async function commitAfter(earlier: Promise<unknown>, puts: Put[]): Promise<unknown> {
    await earlier.catch(() => {});
    // One turn of the loop lets every caller that the last commit woke join this one.
    await new Promise(setImmediate);
    gathering = undefined;
    return commit(puts);
  }

  return (key, value) => {
    if (!gathering) {
      const puts: Put[] = [];
      previous = commitAfter(previous, puts);
      gathering = { puts, committed: previous };
    }
    gathering.puts.push({ key, value });
    return gathering.committed;
  };
}
