/**
 * The `fs` calls that read and write a file. As on Linux, such a call first finds the file by its path and then acts on
 * it, under whatever names it has by then.
 */
import { append, bytesOf, describeBytes, overwrite, sizeOf, textOf, UNSEEN, valueNumber } from '../content.js';
import { contentAt, create, fileAt, hold, write } from '../model.js';
import { change, consequence, observation } from './steps.js';

/** The most that one write does at once. */
const ATOMIC_BYTES = 256 * 1024;

export const missing = (name) => observation((state) => fileAt(state, name) === undefined);

const early = (step) => Object.assign(step, { isEarly: true });

export const opening = (call, name) =>
  early(
    change((state) => {
      hold(state, call, fileAt(state, name));
      return fileAt(state, name) !== undefined;
    }),
  );

/** Acts on the file that the call has open, if it has one. */
function using(call, after, act) {
  const hasNone = (state) => state.get('opened', call.id) === undefined;
  return change((state) => hasNone(state) || act(state, state.get('opened', call.id)) !== false, after, hasNone);
}

/** The same, for the call's last act. */
export const usingLast = (call, after, act) =>
  using(call, after, (state, file) => {
    const fits = act(state, file);
    hold(state, call, undefined);
    return fits;
  });

function stepsOnExisting(call, act) {
  if (call.code === 'ENOENT') return [missing(call.names[0])];
  const open = opening(call, call.names[0]);
  return [open, usingLast(call, [open], act)];
}

/** A read is over as soon as it fits, at best without opening anything. */
function stepsOfRead(call, fits) {
  const steps = stepsOnExisting(call, (state, file) => fits(state.get('content', file)));
  if (call.code !== undefined) return steps;
  const [open, read] = steps;
  open.settles = (state) => fileAt(state, call.names[0]) !== undefined && fits(contentAt(state, call.names[0]));
  read.settles = read.apply;
  return steps;
}

async function throughHandle(client, name, flags, act) {
  const handle = await client.fs.promises.open(client.at(name).path, flags);
  try {
    return await act(handle);
  } finally {
    await handle.close();
  }
}

export const readFile = {
  weight: 8,
  onlyReads: true,
  codes: ['ENOENT'],
  plan: (dice) => ({ names: [dice.name()], form: dice.formOrHandle() }),
  async run(client, { names: [name], form }) {
    if (form === 'handle') return describeBytes(await throughHandle(client, name, 'r', (handle) => handle.readFile()));
    return describeBytes(await client.callFs(form, 'readFile', client.at(name).path));
  },
  shows: () => 0,
  steps: (call) => stepsOfRead(call, (content) => content === call.result),
};

export const stat = {
  weight: 2,
  onlyReads: true,
  codes: ['ENOENT'],
  plan: (dice) => ({ names: [dice.name()], form: dice.form() }),
  run: async (client, { names, form }) => (await client.callFs(form, 'stat', client.at(names[0]).path)).size,
  steps: (call) => stepsOfRead(call, (content) => sizeOf(content) === call.result),
};

export const truncate = {
  weight: 0.7,
  codes: ['ENOENT'],
  onlyFrees: () => true,
  plan: (dice) => ({ names: [dice.name()], form: dice.form() }),
  run: (client, { names, form }) => client.callFs(form, 'truncate', client.at(names[0]).path, 0),
  steps: (call) => stepsOnExisting(call, (state, file) => write(state, file, '')),
};

const isAtOnce = ({ size, form }) => size <= ATOMIC_BYTES && form !== 'handle';

/** A short write by path makes a new file with its content, or else replaces or extends the content, at one instant. */
function stepsAtOnce(call, text, fits) {
  const [name] = call.names;
  const open = change((state) => {
    const file = fileAt(state, name);
    if (file === undefined) create(state, name, call.id, text);
    else hold(state, call, file);
    return file === undefined ? fits('') : call.flag !== 'wx';
  });
  const add = (state, file) => {
    const kept = call.flag === 'a' ? state.get('content', file) : '';
    return fits(kept) && write(state, file, append(kept, text));
  };
  return [early(open), usingLast(call, [open], add)];
}

/** Any other opens the file, empties it, and writes a piece at a time. Only appended pieces keep their order. */
function stepsInPieces(call, value, fits) {
  const [name] = call.names;
  const open = change((state) => {
    const isNew = fileAt(state, name) === undefined;
    if (isNew) create(state, name, call.id, '');
    hold(state, call, fileAt(state, name));
    return isNew || call.flag !== 'wx';
  });
  const steps = [early(open)];
  const empty = (state, file) => {
    if (file !== call.id) write(state, file, '');
  };
  if (call.flag === 'w') steps.push(using(call, [open], empty));
  const ready = steps.at(-1);
  for (let at = 0; at < call.size; at += ATOMIC_BYTES) {
    const piece = textOf(value, Math.min(call.size, at + ATOMIC_BYTES), at);
    const added = (content) => (call.flag === 'a' ? append(content, piece) : overwrite(content, at, piece));
    const after = call.flag === 'a' ? steps.at(-1) : ready;
    const add = (state, file) =>
      fits(state.get('content', file)) && write(state, file, added(state.get('content', file)));
    steps.push(using(call, [after], add));
  }
  const close = (state) => {
    hold(state, call, undefined);
    return true;
  };
  return [...steps, consequence(close, [...steps], { settles: close })];
}

const fileWrite = (flags) => ({
  codes: ['EEXIST'],
  plan(dice) {
    const flag = dice.random.weighted(flags);
    const form = dice.random.chance(0.25) ? dice.formOrHandle() : dice.form();
    const size = Math.max(flag === 'a' ? 4 : 0, dice.size());
    const abortMs = form === 'promise' ? dice.abortMs() : undefined;
    const value = valueNumber(dice.serial());
    return { names: [dice.name()], form, flag, value, size, isSynced: dice.isSynced(0.3), abortMs };
  },
  run(client, call) {
    const { names, form, flag, isSynced } = call;
    const bytes = bytesOf(call.value, call.size);
    if (form === 'handle') {
      return throughHandle(client, names[0], flag, async (handle) => {
        await handle.write(bytes);
        if (isSynced) await handle.sync();
      });
    }
    const options = isSynced || flag === 'wx' || call.abortMs !== undefined;
    const given = options ? [{ flag, flush: isSynced, signal: client.signal(call) }] : [];
    return client.callFs(form, flag === 'a' ? 'appendFile' : 'writeFile', client.at(names[0]).path, bytes, ...given);
  },
  isSeveral: (call) => !isAtOnce(call),
  steps(call, offsets) {
    if (call.code === 'EEXIST')
      return [observation((state) => call.flag === 'wx' && fileAt(state, call.names[0]) !== undefined)];
    // Appends can go in very many orders. Those that nobody read are all alike, and the others show where they landed.
    const offset = offsets.get(call.value);
    const value = offsets.has(call.value) ? call.value : UNSEEN;
    const isPlaced = call.flag === 'a' && offset !== undefined && call.size <= ATOMIC_BYTES;
    const fits = (before) => !isPlaced || sizeOf(before) === offset;
    return isAtOnce(call) ? stepsAtOnce(call, textOf(value, call.size), fits) : stepsInPieces(call, value, fits);
  },
});

export const writeFile = { weight: 8, ...fileWrite({ w: 6, wx: 1 }) };
export const appendFile = { weight: 4, ...fileWrite({ a: 1 }) };
