/** Whether blocks that were read are what their parent page or their file's map says they are. */
import { dataViewOf, viewOf } from '../base/bytes.js';
import { checksum } from '../base/checksum.js';
import { BLOCK_BYTES } from '../base/limits.js';
import { isWellFormed } from './page.js';

/** Whether each of `count` blocks, from the `first` in `bytes` on, has the checksum that `sumOf` gives for its index. */
export function areSoundBlocks(
  bytes: Uint8Array,
  first: number,
  count: number,
  sumOf: (index: number) => number,
): boolean {
  for (let index = first; index < first + count; index++) {
    if ((checksum(viewOf(bytes, index * BLOCK_BYTES, BLOCK_BYTES)) | 0) !== sumOf(index)) return false;
  }
  return true;
}

export const isSoundPage = (page: Uint8Array, sum: number): boolean =>
  areSoundBlocks(page, 0, 1, () => sum) && isWellFormed(dataViewOf(page), 0);
