/** Compiled, never run: the published types describe the API, and catch a mistake. */
import { connect, open } from 'bladefs';
import { experiment, toHtml } from 'bladefs/lab';

const store = await open('data', { partitions: [{ name: 'fast', cache: '64MiB' }], serve: true });
const value: Buffer | undefined = await (await store.bucket('photos')).get('cat.jpg');
const text: string = await (await connect('data')).fs.promises.readFile('/logs/today', 'utf8');
console.log(value, text);

// @ts-expect-error: no such option
await open('data', { partitons: 2 });

const result = await experiment({ tenants: [{ name: 'shop', workload: 'key-file', reads: 0.5 }] });
console.log(result.setups[0].tenants[0].together.p99Ms, toHtml(result));
// @ts-expect-error: no such workload
await experiment({ tenants: [{ name: 'shop', workload: 'keyfile' }] });
