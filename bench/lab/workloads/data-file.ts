/** A tenant's one large file, which is opened again after an error, since its partition may have been restarted. */

import type { FileHandle } from 'node:fs/promises';
import { valueAt } from '../../harness/workload.js';
import type { Site } from './kind.js';

export class DataFile {
  readonly #fs: Site['fs'];
  readonly #path: string;
  #handle: Promise<FileHandle> | undefined;

  private constructor({ fs, root }: Site) {
    this.#fs = fs;
    this.#path = `${root}/data`;
  }

  /** Piece `n` holds `valueAt(n, pieceBytes)`. */
  static async create(site: Site, pieces: number, pieceBytes: number): Promise<DataFile> {
    const file = new DataFile(site);
    function* content() {
      const perWrite = Math.ceil(2 ** 20 / pieceBytes);
      for (let first = 0; first < pieces; first += perWrite) {
        const length = Math.min(perWrite, pieces - first);
        yield Buffer.concat(Array.from({ length }, (_, piece) => valueAt(first + piece, pieceBytes)));
      }
    }
    await site.fs.promises.writeFile(file.#path, content());
    await file.use((handle) => handle.sync());
    return file;
  }

  async use<T>(work: (handle: FileHandle) => Promise<T>): Promise<T> {
    this.#handle ??= this.#fs.promises.open(this.#path, 'r+');
    const opening = this.#handle;
    try {
      return await work(await opening);
    } catch (error) {
      if (this.#handle === opening) await this.close().catch(() => {});
      throw error;
    }
  }

  async close(): Promise<void> {
    const opening = this.#handle;
    this.#handle = undefined;
    await (await opening)?.close();
  }
}
