/** Reading many keys at once: from the cache where it has them, and the rest in one request to each partition. */
import type { ByteString } from '../../base/bytes.js';
import { type Op, spawn, wait, waitAll } from '../../base/op.js';
import { MISS } from '../../lookup/cache-reader.js';
import { RowState } from '../../protocol/key-page.js';
import { isMisdirected } from '../../protocol/relocate.js';
import type { Session } from '../session.js';
import { PageRows } from './key-info.js';
import { cachedValue, readValue, TO_THE_END } from './key-reads.js';
import { type Shard, shardOf } from './shards.js';

/** These bound how long one request keeps a worker from its other clients. */
const REQUEST_KEYS = 4096;
const REPLY_BYTES = 4 * 1024 * 1024;
const ALONE_AT_ONCE = 32;

interface Wanted {
  shard: Shard;
  name: ByteString;
  value: Buffer | undefined;
}

/** Each value is one version of its key, but they are not all of one instant. */
export function* readValues(session: Session, shards: Shard[], names: ByteString[]): Op<(Buffer | undefined)[]> {
  const all: Wanted[] = [];
  const byPartition = new Map<number, Wanted[]>();
  for (const name of names) {
    const yielding = session.transport.eventLoopYield();
    if (yielding !== undefined) yield yielding;
    const shard = shardOf(shards, name);
    const cached = cachedValue(session, shard, name, 0, TO_THE_END);
    const wanted = { shard, name, value: cached === MISS ? undefined : cached };
    all.push(wanted);
    if (cached !== MISS) continue;
    const { partition } = shard.node;
    if (!byPartition.get(partition)?.push(wanted)) byPartition.set(partition, [wanted]);
  }
  const asking = [...byPartition].flatMap(([partition, keys]) =>
    slices(keys, REQUEST_KEYS).map((some) => spawn(ask(session, partition, some))),
  );
  for (const some of slices((yield* waitAll(asking)).flat(), ALONE_AT_ONCE))
    yield* waitAll(some.map((wanted) => spawn(readAlone(session, wanted))));
  return all.map(({ value }) => value);
}

const slices = <T>(items: T[], length: number): T[][] =>
  Array.from({ length: Math.ceil(items.length / length) }, (_, index) =>
    items.slice(index * length, (index + 1) * length),
  );

/** Gives the keys that must be read alone: those whose values are long or elsewhere, or whose shard has moved. */
function* ask(session: Session, partition: number, keys: Wanted[]): Op<Wanted[]> {
  const unread: Wanted[] = [];
  let done = 0;
  try {
    while (done < keys.length) {
      const request = {
        keys: keys.slice(done).map(({ shard, name }) => ({ dir: shard.node.ino, name })),
        maxBytes: REPLY_BYTES,
      };
      for (
        const rows = new PageRows(yield* wait(session.transport.send(partition, 'getKeys', request)));
        rows.advance();
        done++
      ) {
        if (rows.state === RowState.whole) keys[done].value = rows.value();
        else if (rows.state !== RowState.missing) unread.push(keys[done]);
      }
    }
  } catch (error) {
    if (!isMisdirected(error)) throw error;
  }
  return unread.concat(keys.slice(done));
}

function* readAlone(session: Session, wanted: Wanted): Op {
  wanted.value = yield* readValue(session, wanted.shard, wanted.name, 0, TO_THE_END);
}
