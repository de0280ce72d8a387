/** An upload as the bytes of a value. */
import type { Source } from '../../vfs/feed.js';
import { checkBytes } from '../options/key-arguments.js';
import type { Upload, UploadLimits } from '../upload.js';

export class ValueSource implements Source {
  readonly #upload: Upload;
  readonly #limits: UploadLimits;
  #ended = false;
  /** The first half of a surrogate pair that a chunk of text ended in. */
  #half = '';

  constructor(upload: Upload, limits: UploadLimits) {
    upload.checkUnspent();
    this.#upload = upload;
    this.#limits = limits;
  }

  async next(): Promise<Uint8Array | undefined> {
    if (this.#ended) return undefined;
    const { done, value } = await this.#upload.next(this.#limits);
    const half = this.#half;
    this.#half = '';
    this.#ended = done === true;
    if (typeof value === 'string' && !done) {
      const text = half + value;
      if (/[\uD800-\uDBFF]/.test(text.slice(-1))) this.#half = text.slice(-1);
      return Buffer.from(this.#half === '' ? text : text.slice(0, -1));
    }
    const bytes = done ? undefined : checkBytes(value, 'each chunk of the value');
    return half === '' ? bytes : Buffer.concat([Buffer.from(half), bytes ?? Buffer.alloc(0)]);
  }
}
