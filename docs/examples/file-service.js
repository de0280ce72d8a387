/**
 * An HTTP file server for several tenants: `node file-service.js <store> [port]`. Start it as often as you like on one
 * store, each on its own port or under pm2: the processes share the store, and outlast each other.
 *
 *   PUT, GET, HEAD, DELETE  /<tenant>/<hot|cold|cache>/<key>
 *   GET                     /<tenant>   its quota and its usage
 *   GET                     /metrics
 *
 * It has no authentication, and so listens on the loopback address only.
 */
import { once } from 'node:events';
import { createServer, STATUS_CODES } from 'node:http';
import { pipeline } from 'node:stream/promises';
import { fileURLToPath } from 'node:url';
import { open } from 'bladefs';
import { readConfigFile } from 'bladefs/config';
import { CONTENT_TYPE, toPrometheus } from 'bladefs/prometheus';

/** @import { IncomingMessage, ServerResponse } from 'node:http' */
/** @import { Bucket, BucketOptions, TenantOptions } from 'bladefs' */

/** @type {Record<string, TenantOptions>} The store remembers these, and holds all processes to them together. */
const TENANTS = {
  shop: { quota: { bytes: '10GiB', files: 1e6 }, io: { class: 'realtime' } },
  reports: { quota: { bytes: '50GiB' }, io: { class: 'best-effort', maxBytesPerSecond: '50MiB' } },
  trial: { quota: { bytes: '1MiB', files: 100 }, io: { class: 'best-effort', maxCallsPerSecond: 100 } },
};
/** @type {Record<string, BucketOptions>} A bucket says what it needs, and lands on the tier that delivers it. */
const BUCKETS = {
  hot: { qos: { read: 'high', write: 'high' } },
  cold: { qos: { reliability: 'high' } },
  cache: { qos: { read: 'high', write: 'high' }, evict: { maxBytes: '16MiB' } },
};
/** @type {Record<string, number>} */
const STATUS_OF_CODE = {
  EINVAL: 400,
  E2BIG: 400,
  ENOENT: 404,
  ETIMEDOUT: 408,
  ECONFLICT: 412,
  ENAMETOOLONG: 414,
  ENOTCONN: 503,
  EDQUOT: 507,
  ENOSPC: 507,
};

const [dir = './data', port = '8080'] = process.argv.slice(2);
const store = await open(dir, await readConfigFile(fileURLToPath(new URL('file-service.yaml', import.meta.url))));
store.on('partition', ({ name, state, error }) => console.error(`partition ${name} is ${state}`, error?.message ?? ''));
store.on('space', ({ name, state, freeBytes }) =>
  console.error(`space on ${name} is ${state}: ${freeBytes} bytes free`),
);
store.on('corruption', ({ name }) => console.error(`partition ${name} has damaged blocks: run "bladefs check"`));

/** @type {Map<string, Bucket>} */
const buckets = new Map();
for (const [tenant, settings] of Object.entries(TENANTS)) {
  await store.tenants.set(tenant, settings);
  // A tenant's own view may not choose tiers, so its buckets are made for it.
  const operator = await store.view({ root: (await store.tenants.get(tenant))?.path });
  for (const [name, options] of Object.entries(BUCKETS)) await operator.bucket(name, options);
  await operator.close();
  const view = await store.tenant(tenant);
  for (const name of Object.keys(BUCKETS)) buckets.set(`${tenant}/${name}`, await view.bucket(name));
}

/** @param {ServerResponse} response @param {number} status */
function refuse(response, status, headers = {}) {
  response.writeHead(status, { 'content-type': 'text/plain', ...headers }).end(`${STATUS_CODES[status]}\n`);
}

/**
 * The one range asked for, cut to the size. HTTP lets a server ignore any other form, and send everything.
 * @param {string | undefined} header @param {number} size
 */
function rangeOf(header, size) {
  const [, first, last] = /^bytes=(\d*)-(\d*)$/.exec(header ?? '') ?? [];
  if (!first) return last ? { start: Math.max(0, size - Number(last)), end: size - 1 } : undefined;
  if (last && Number(last) < Number(first)) return undefined;
  return { start: Number(first), end: Math.min(size - 1, last ? Number(last) : size) };
}

/**
 * The condition of a write. A tag that this service never gave matches no version.
 * @param {IncomingMessage} request
 */
function conditionOf({ headers }) {
  const tag = headers['if-match'];
  return tag === undefined ? {} : { ifVersion: Number(/^"(\d{1,15})"$/.exec(tag)?.[1] ?? Number.MAX_SAFE_INTEGER) };
}

/** @typedef {(bucket: Bucket, key: string, request: IncomingMessage, response: ServerResponse) => Promise<void>} Handler */

/** @type {Handler} */
async function download(bucket, key, request, response) {
  const head = await bucket.head(key);
  if (!head) return refuse(response, 404);
  const etag = `"${head.version}"`;
  const range = (request.headers['if-range'] ?? etag) === etag ? rangeOf(request.headers.range, head.size) : undefined;
  if (range && range.start > range.end) return refuse(response, 416, { 'content-range': `bytes */${head.size}` });
  const body = bucket.createReadStream(key, range);
  try {
    // A stream keeps the version that it starts on, which is the headers' unless the key was replaced in between.
    const [{ version }] = await once(body, 'head');
    if (version !== head.version) return download(bucket, key, request, response);
    response.writeHead(range ? 206 : 200, {
      etag,
      'accept-ranges': 'bytes',
      'content-type': head.metadata?.type ?? 'application/octet-stream',
      'content-length': range ? range.end - range.start + 1 : head.size,
      // An uploaded page must not run as this site.
      'content-security-policy': 'sandbox',
      'x-content-type-options': 'nosniff',
      ...(range && { 'content-range': `bytes ${range.start}-${range.end}/${head.size}` }),
    });
    if (request.method === 'HEAD') response.end();
    else await pipeline(body, response);
  } finally {
    body.destroy();
  }
}

/** @type {Handler} An upload that breaks off stores nothing, and leaves the old value. */
async function upload(bucket, key, request, response) {
  const { version } = await bucket.put(key, request.iterator({ destroyOnReturn: false }), {
    metadata: { type: request.headers['content-type'] },
    ifAbsent: request.headers['if-none-match'] === '*',
    ...conditionOf(request),
  });
  response.writeHead(204, { etag: `"${version}"` }).end();
}

/** @type {Handler} */
async function remove(bucket, key, request, response) {
  if (await bucket.delete(key, conditionOf(request))) response.writeHead(204).end();
  else refuse(response, 404);
}

/** @type {Record<string, Handler>} */
const HANDLERS = { GET: download, HEAD: download, PUT: upload, DELETE: remove };

/** @param {IncomingMessage} request @param {ServerResponse} response */
async function route(request, response) {
  if (request.url === '/metrics') {
    const page = toPrometheus(await store.stats());
    return response.writeHead(200, { 'content-type': CONTENT_TYPE }).end(page);
  }
  const tenant = request.url?.slice(1) ?? '';
  if (request.method === 'GET' && Object.hasOwn(TENANTS, tenant)) {
    const { quota, usage } = (await store.tenants.get(tenant)) ?? {};
    return response.writeHead(200, { 'content-type': 'application/json' }).end(JSON.stringify({ quota, usage }));
  }
  const [, name, key] = /^\/([^/]+\/[^/]+)\/([^?]+)/.exec(request.url ?? '') ?? [];
  const bucket = buckets.get(name);
  const handler = HANDLERS[request.method ?? ''];
  if (!bucket) return refuse(response, 404);
  if (!handler) return refuse(response, 405, { allow: Object.keys(HANDLERS).join(', ') });
  // A key is any text, never a path: ".." in one leads nowhere.
  await handler(bucket, decodeURIComponent(key), request, response);
}

const server = createServer((request, response) =>
  route(request, response).catch((error) => {
    const status = error instanceof URIError ? 400 : (STATUS_OF_CODE[error.code] ?? 500);
    if (status === 500 && !request.socket.destroyed) console.error(error);
    if (response.headersSent) response.destroy();
    else refuse(response, status);
    request.resume();
  }),
);
await once(server.listen(Number(port), '127.0.0.1'), 'listening');
console.log(`Listening on http://127.0.0.1:${/** @type {import('node:net').AddressInfo} */ (server.address()).port}`);
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => server.close(() => store.close()));
