/** Stores a large value and deletes it. Prints whether the host got the space back. */
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { open } from 'bladefs';

const MIB = 2 ** 20;
const dir = process.argv[2];
const path = join(dir, 'only.blade');
const store = await open(dir, { partitions: [{ name: 'only', path, journalSize: '1MiB', cache: '8MiB' }] });
const bucket = await store.bucket('b');
await bucket.put('large', Buffer.alloc(96 * MIB, 1));
await bucket.put('small', 'kept');
const full = statSync(path).blocks * 512;
await bucket.delete('large');
await store.close();
const reopened = await open(dir);
if (!(await reopened.check()).ok) throw new Error('the store is damaged');
await reopened.close();
console.log(statSync(path).blocks * 512 < full / 2 ? 'returned' : 'kept');
