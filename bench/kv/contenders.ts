/** Opens, fills and verifies a contender of the key-file benchmark. A contender's own process loads this. */

import type { Variant } from '../harness/result.js';
import { drive, keyAt, valueAt, verify } from '../harness/workload.js';
import { openBareLog } from '../stores/bare-log.js';
import { openKeyStore } from '../stores/bladefs.js';
import type { KeyStore, KeyStoreOptions } from '../stores/key-store.js';
import { PEERS, type PeerName } from '../stores/peers.js';

export interface Contender extends KeyStoreOptions {
  kind: 'bladefs' | 'log' | PeerName;
  partitions: number;
  variant?: Variant;
}

export function openContender(directory: string, contender: Contender): Promise<KeyStore> {
  if (contender.kind === 'bladefs') return openKeyStore(directory, contender);
  return (contender.kind === 'log' ? openBareLog : PEERS[contender.kind])(directory, contender);
}

/** Puts the keys from `first` up to `end`, from many callers at once. */
export async function fill(store: KeyStore, first: number, end: number, sizeBytes: number, callers = 64) {
  const put = store.putInGroup ?? store.put;
  await drive({ callers, count: end - first }, (index) => put(keyAt(first + index), valueAt(first + index, sizeBytes)));
}

/** Compares every byte of the first `keys` values, or of `most` of them, spread evenly back from the last. */
export function verifyValues(store: KeyStore, keys: number, sizeBytes: number, most = keys): void {
  for (let index = keys - 1; index >= 0; index -= Math.ceil(keys / most)) {
    verify(store.getSync(keyAt(index))?.equals(valueAt(index, sizeBytes)), `the value of ${keyAt(index)} is lost`);
  }
}
