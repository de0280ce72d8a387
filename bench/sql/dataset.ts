/** Builds a seeded database once, hands each contender the same bytes, and compares their answers. */

import { createHash } from 'node:crypto';
import hostFs from 'node:fs';
import { join } from 'node:path';
import { MIB } from '#dist/base/units.js';
import type { Run } from '../harness/run.js';
import { seededBytes, seededRandom, verify } from '../harness/workload.js';
import type { FileSystem } from '../stores/mount.js';
import { Database } from './database.js';

const LETTERS = seededBytes(2, MIB).toString('base64');

export class Dice {
  readonly #random: () => number;

  constructor(seed: number) {
    this.#random = seededRandom(seed);
  }

  /** Both ends are included. */
  between(low: number, high: number): number {
    return low + Math.floor(this.#random() * (high - low + 1));
  }

  oneOf<T>(choices: readonly T[]): T {
    return choices[this.between(0, choices.length - 1)];
  }

  text(length: number): string {
    const start = this.between(0, LETTERS.length - length);
    return LETTERS.slice(start, start + length);
  }
}

/** The bytes of the database file that `populate` fills. */
export async function buildImage(run: Run, populate: (database: Database) => void): Promise<Buffer> {
  const path = join(await run.directory(), 'image.db');
  const database = await Database.open(hostFs, path, { journal: 'off', cacheBytes: 64 * MIB });
  await run.step('generate the database', 1, () => database.transaction(() => populate(database)));
  database.close();
  return hostFs.readFileSync(path);
}

export function installImage(fs: FileSystem, path: string, image: Buffer): Promise<void> {
  return fs.promises.writeFile(path, image, { flush: true });
}

/** Holds every contender, in every round, to the first answer that a question got. */
export class Answers {
  readonly #digests = new Map<string, string>();

  check(question: string, answer: unknown): void {
    const digest = createHash('sha256').update(JSON.stringify(answer)).digest('hex');
    verify(digest === (this.#digests.get(question) ?? digest), `two contenders answered ${question} differently`);
    this.#digests.set(question, digest);
  }
}
