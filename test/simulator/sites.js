/** Places where simulated disks are kept, as a mirror sees them. */
import { SimulatedDisk } from './disk.js';

export class SimulatedSite {
  /** Undefined while the file is missing. */
  disk;
  /** Called with each disk made here. */
  onCreate = (_disk) => {};
  #random;

  constructor(path, random) {
    this.path = path;
    this.#random = random;
  }

  open() {
    if (this.disk === undefined) throw Object.assign(new Error(`${this.path} is missing`), { code: 'ENOENT' });
    return this.disk;
  }

  /** Whole or absent, as `createDeviceFile` promises. */
  create(format) {
    const disk = new SimulatedDisk(this.#random.fork());
    this.onCreate(disk);
    format(disk);
    disk.sync();
    this.disk = disk;
  }

  remove() {
    if (this.disk !== undefined) this.disk.linked = false;
    this.disk = undefined;
  }
}
