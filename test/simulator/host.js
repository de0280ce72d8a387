/**
 * Watches the real file device at the level of system calls. Files are really made, and beside each a simulated disk
 * and a list of unsynced names record what a power cut could leave.
 */
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { SimulatedDisk } from './disk.js';

/** Runs `work` with some of node:fs replaced. Each replacement gets the real function first. */
export function withFs(replacements, work) {
  const originals = Object.fromEntries(Object.keys(replacements).map((name) => [name, fs[name]]));
  for (const [name, replacement] of Object.entries(replacements)) {
    fs[name] = (...values) => replacement(originals[name], ...values);
  }
  syncBuiltinESMExports();
  try {
    return work();
  } finally {
    Object.assign(fs, originals);
    syncBuiltinESMExports();
  }
}

/** One directory of the host. Changes to names reach the platter in any order until the directory is synced. */
export class WatchedDirectory {
  /** Called before each call that changes something. */
  beforeCall = () => {};
  #path;
  #random;
  #names = new Map();
  #syncedNames = new Map();
  #open = new Map();

  constructor(path, random) {
    this.#path = path;
    this.#random = random;
  }

  /** What a power cut now might leave: a disk for each surviving path. */
  afterCut() {
    const survivors = new Map();
    for (const path of new Set([...this.#names.keys(), ...this.#syncedNames.keys()])) {
      const disk = this.#random.pick([this.#names, this.#syncedNames]).get(path)?.clone();
      disk?.powerCut();
      if (disk !== undefined) survivors.set(path, disk);
    }
    return survivors;
  }

  watch(work) {
    const noting =
      (note) =>
      (real, ...values) => {
        this.beforeCall();
        const result = real(...values);
        note(result, ...values);
        return result;
      };
    const sync = noting((_, fd) => this.#open.get(fd)?.sync());
    const directory = { sync: () => (this.#syncedNames = new Map(this.#names)) };
    const replacements = {
      openSync: noting((fd, path) => {
        const isNew = path.startsWith(`${this.#path}/`) && !this.#names.has(path);
        if (isNew) this.#names.set(path, new SimulatedDisk(this.#random.fork()));
        this.#open.set(fd, path === this.#path ? directory : this.#names.get(path));
      }),
      writeSync: noting((count, fd, bytes, from, _, at) =>
        this.#open.get(fd)?.write(bytes.subarray(from, from + count), at),
      ),
      fdatasyncSync: sync,
      fsyncSync: sync,
      linkSync: noting((_, from, to) => this.#names.set(to, this.#names.get(from))),
      renameSync: noting((_, from, to) => this.#names.set(to, this.#names.get(from)).delete(from)),
      rmSync: noting((_, path) => this.#names.delete(path)),
    };
    return withFs(replacements, work);
  }
}
