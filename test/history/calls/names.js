/** The `fs` calls that move, add, remove and list names. */
import { bind, carry, fileAt, isKey, leafOf, NAMES, placeOf, touch } from '../model.js';
import { missing, opening, usingLast } from './files.js';
import { change, observation } from './steps.js';

function planPair(dice) {
  const from = dice.name();
  return { names: [from, dice.otherName(from)], form: dice.form() };
}

const running = (method) => (client, call) =>
  client.callFs(call.form, method, ...call.names.map((name) => client.at(name).path));

const fromFirstName = ({ names }, name) => name === names[0];

export const rename = {
  weight: 5,
  codes: ['ENOENT'],
  plan: planPair,
  run: running('rename'),
  carries: fromFirstName,
  // Over a file it only frees space.
  whenFull: ({ names }) => [missing(names[1])],
  steps({ names: [from, to], code }) {
    if (code === 'ENOENT') return [missing(from)];
    const move = (state) => {
      const file = fileAt(state, from);
      if (file === undefined || file === fileAt(state, to)) return file !== undefined;
      bind(state, to, file, isKey(to) ? state.get('expiry', from) : undefined);
      bind(state, from, undefined);
      carry(state, file, from, to);
      return true;
    };
    return [change(move)];
  },
};

/** As on Linux, it finds the file first and gives it the new name afterwards. */
export const link = {
  weight: 2,
  codes: ['ENOENT', 'EEXIST'],
  plan: planPair,
  run: running('link'),
  carries: fromFirstName,
  steps(call) {
    const [from, to] = call.names;
    if (call.code === 'ENOENT') return [missing(from)];
    if (call.code === 'EEXIST') return [observation((state) => fileAt(state, to) !== undefined)];
    const open = opening(call, from);
    const name = (state, file) => {
      if (fileAt(state, to) !== undefined) return false;
      bind(state, to, file);
      if (isKey(to)) carry(state, file, from, to);
      else touch(state, file);
      state.set('linked', file, true);
      return true;
    };
    return [open, usingLast(call, [open], name)];
  },
};

export const unlink = {
  weight: 3,
  codes: ['ENOENT'],
  onlyFrees: () => true,
  replaces: () => true,
  plan: (dice) => ({ names: [dice.name()], form: dice.form() }),
  run: running('unlink'),
  steps({ names: [name], code }) {
    if (code === 'ENOENT') return [missing(name)];
    const remove = (state) => {
      if (fileAt(state, name) === undefined) return false;
      bind(state, name, undefined);
      return true;
    };
    return [change(remove)];
  },
};

export const readdir = {
  weight: 0.7,
  onlyReads: true,
  plan(dice) {
    const place = dice.random.pick(['plain', 'left', 'right']);
    return { names: NAMES.filter((name) => placeOf(name) === place), form: dice.form() };
  },
  run: (client, { names, form }) => client.callFs(form, 'readdir', client.at(names[0]).path.replace(/\/[^/]*$/, '')),
  steps({ names, result }) {
    const isInOrder = result.join() === String(names.map(leafOf).filter((leaf) => result.includes(leaf)));
    const isThere = (name) => result.includes(leafOf(name));
    return names.map((name) =>
      observation((state) => isInOrder && isThere(name) === (fileAt(state, name) !== undefined)),
    );
  },
};

/**
 * Which names share a file, asked when all else has ended. The next round starts from the state of one order that fits,
 * so this also forgets what the orders may still differ in: which files have had several names.
 */
export const links = {
  weight: 0,
  onlyReads: true,
  run: (client, { names }) =>
    names.map((name) => client.fs.statSync(client.at(name).path, { throwIfNoEntry: false })?.ino ?? 0),
  steps({ names, result }) {
    const compare = (state) => {
      const files = names.map((name) => fileAt(state, name));
      for (const file of files) if (file !== undefined) state.set('linked', file, true);
      return files.every((file, at) => files.indexOf(file) === result.indexOf(result[at]));
    };
    return [change(compare)];
  },
};
