/**
 * The loader hook that puts the compiled store on the simulated host. Whatever a module marked `?worker` imports is
 * marked too, so that workers and callers have a copy each of every module's variables, as threads do.
 */

const HOST = new URL('./host.js', import.meta.url).href;
const DIST = new URL('../../../dist/', import.meta.url).href;
const REPLACED = ['node:timers', 'node:perf_hooks', 'node:worker_threads'];

/** Where the store has no seam for what the simulation needs. */
const EDITS = {
  // The simulation's date is a fake that the store must believe.
  'base/timers.js': [/const isDateReal = .*;/, 'const isDateReal = true;'],
  // Callers open the intake's file by its path.
  'device/side-file.js': [
    /(function openSideWriter\(path, header\) \{)/,
    '$1 return openSimulatedWriter(path, header);',
  ],
  // What the pump learnt in one seed must not sway the next.
  'runtime/client/client-pump.js': [
    /export const (clientPump = .*;)/,
    'export let $1 export function renewPump() { $1 }',
  ],
  // Nobody polls, whatever cores this machine has.
  'runtime/ipc/control.js': [/(get hasSpareCore\(\) \{)/, '$1 return false;'],
};

export async function resolve(specifier, context, nextResolve) {
  const { parentURL = '' } = context;
  if (!parentURL.startsWith(DIST)) return nextResolve(specifier, context);
  if (REPLACED.includes(specifier)) return { url: HOST, shortCircuit: true };
  const resolved = await nextResolve(specifier, context);
  const isMarked = parentURL.endsWith('?worker') && resolved.url.startsWith(DIST);
  return isMarked ? { ...resolved, url: `${resolved.url}?worker` } : resolved;
}

export async function load(url, context, nextLoad) {
  const loaded = await nextLoad(url, context);
  if (!url.startsWith(DIST)) return loaded;
  const file = url.slice(DIST.length).replace('?worker', '');
  const source = String(loaded.source).replace(/\bimport\('[^']+'\)/g, 'whileLoading($&)');
  if (!Object.hasOwn(EDITS, file)) return { ...loaded, source };
  const [from, to] = EDITS[file];
  if (!from.test(source)) throw new Error(`${from} no longer matches ${file}: update the simulation's loader`);
  return { ...loaded, source: source.replace(from, to) };
}
