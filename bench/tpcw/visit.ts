/** Runs the shop on a file system: at a given load, or flat out. */

import { mean, percentile } from '../harness/figures.js';
import { verify } from '../harness/workload.js';
import { Database } from '../sql/database.js';
import { Answers, installImage } from '../sql/dataset.js';
import type { Mount, OpenMount } from '../stores/mount.js';
import { Shoppers, type ShopSettings } from './shop.js';

const neverSignalled = new Int32Array(new SharedArrayBuffer(4));

export class Visit {
  readonly #database: Database;
  readonly #shoppers: Shoppers;
  readonly #pages: unknown[] = [];

  constructor(database: Database, settings: ShopSettings) {
    this.#database = database;
    this.#shoppers = new Shoppers(database, settings);
  }

  get transactions(): number {
    return this.#pages.length;
  }

  flatOut(transactions: number): void {
    for (let done = 0; done < transactions; done++) this.#pages.push(this.#shoppers.next());
  }

  /** Transactions arrive on a schedule. One that finds the shop still busy counts its wait, so a stall is not hidden. */
  atLoad(perSecond: number, transactions: number): { mean: number; p99: number } {
    const startMs = performance.now();
    const responsesMs = Array.from({ length: transactions }, (_, index) => {
      let arrivalMs = startMs + (index * 1000) / perSecond;
      if (performance.now() < arrivalMs) {
        Atomics.wait(neverSignalled, 0, 0, arrivalMs - performance.now());
        // Oversleeping is the timer's fault, not the file system's.
        arrivalMs = performance.now();
      }
      this.flatOut(1);
      return performance.now() - arrivalMs;
    });
    return { mean: mean(responsesMs), p99: percentile(responsesMs, 0.99) };
  }

  /** Every page shown so far and the state of the books, once SQLite has found the database sound. */
  answers(): unknown {
    verify(this.#database.run('PRAGMA integrity_check')[0][0] === 'ok', 'the database is damaged');
    return [this.#pages, this.#shoppers.books()];
  }
}

export interface Shop {
  mount: Mount;
  visit: Visit;
  close(): Promise<void>;
}

interface ShopSetup {
  image: Buffer;
  shop: ShopSettings;
  gatherWrites?: boolean;
}

/** Installs the database, with a write-ahead log and one sync for each commit, and warms it up. */
export function openShop(open: OpenMount, { image, shop, gatherWrites = true }: ShopSetup) {
  return async (directory: string): Promise<Shop> => {
    const mount = await open(directory);
    const { fs, root } = mount;
    const path = `${root}/shop.db`;
    await installImage(fs, path, image);
    const database = await Database.open(fs, path, { journal: 'wal', cacheBytes: shop.sqliteCache, gatherWrites });
    database.exec(`PRAGMA wal_autocheckpoint = ${shop.checkpointPages}`);
    const visit = new Visit(database, shop);
    visit.flatOut(shop.warmUpTransactions);
    await mount.settle();
    const close = () => {
      database.close();
      return mount.close();
    };
    return { mount, visit, close };
  };
}

/** Brings the shops to the same transaction. All must then have shown the same pages, and keep the same books. */
export function compareAnswers(shops: Shop[]): void {
  const most = Math.max(...shops.map(({ visit }) => visit.transactions));
  const answers = new Answers();
  for (const { visit } of shops) {
    visit.flatOut(most - visit.transactions);
    answers.check("the shop's pages", visit.answers());
  }
}
