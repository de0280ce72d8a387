/**
 * Transactions. All that a committed one read and wrote is of one instant, and so is all that any run of its function
 * was shown. A plan reads some keys or lists a bucket, and then writes others, which is how write skew and phantoms arise.
 */
import { bytesOf, describeBytes, sizeOf, textOf, valueNumber } from '../content.js';
import { bind, contentAt, create, fileAt, hasVersion, KEYS, leafOf, placeOf } from '../model.js';
import { change, observation } from './steps.js';

const keysBeside = (name) => KEYS.filter((other) => placeOf(other) === placeOf(name));

function planAction(dice, types) {
  const action = { type: dice.random.weighted(types), name: dice.key() };
  return action.type === 'put' ? { ...action, value: valueNumber(dice.serial()), size: dice.size() } : action;
}

function planWith(dice, writes) {
  const { random } = dice;
  const reading = () => planAction(dice, { get: 5, head: 2, list: 2 });
  const actions = Array.from({ length: random.between(writes ? 1 : 2, 3) }, reading);
  for (let left = writes && random.between(1, 2); left > 0; left--)
    actions.push(planAction(dice, { put: 3, delete: 1 }));
  if (writes && random.chance(0.2)) actions.push(reading());
  const names = new Set(actions.flatMap(({ type, name }) => (type === 'list' ? keysBeside(name) : name)));
  const pauseMs = random.pick([undefined, 0, 0.1, 1]);
  return { names: [...names], actions, pauseMs, isSynced: dice.isSynced(), abortMs: dice.abortMs() };
}

async function perform(client, tx, { type, name, value, size }) {
  const { key, bucket: outside } = client.at(name);
  const bucket = await tx.bucket(outside.name, { create: false });
  if (type === 'put') return bucket.put(key, bytesOf(value, size));
  if (type === 'delete') return bucket.delete(key);
  if (type === 'head') return (await bucket.head(key))?.version;
  if (type === 'get') return bucket.get(key).then((bytes) => bytes && describeBytes(bytes));
  const listed = [];
  for await (const info of bucket.list()) listed.push(`${info.key} ${info.size}`);
  return listed.join();
}

/** Gives the answers of each run of the function, as far as it got. The last is the one that committed. */
async function run(client, call) {
  const runs = [];
  async function work(tx) {
    const answers = [];
    runs.push(answers);
    for (const action of call.actions) {
      answers.push((await perform(client, tx, action)) ?? null);
      if (call.pauseMs !== undefined) await client.sleep(call.pauseMs);
    }
  }
  await client.transaction(work, { durability: call.isSynced ? 'synced' : 'written', signal: client.signal(call) });
  // A few lost runs show as much as many, and each is one more step for the search.
  return runs.slice(-3);
}

/** Whether the state, with the transaction's earlier writes over it, gives these answers. */
function gives(state, actions, answers) {
  const own = new Map();
  const content = (name) => (own.has(name) ? own.get(name) : contentAt(state, name));
  return answers.every((answer, index) => {
    const { type, name, value, size } = actions[index];
    const before = content(name);
    if (type === 'put' || type === 'delete') own.set(name, type === 'put' ? textOf(value, size) : undefined);
    if (type === 'put') return true;
    if (type === 'delete') return answer === (before !== undefined);
    if (type === 'get') return answer === (before ?? null);
    if (type === 'head') {
      if (answer === null || before === undefined) return answer === null && before === undefined;
      return own.has(name) ? answer === 0 : hasVersion(state, name, answer);
    }
    const present = keysBeside(name).filter((key) => content(key) !== undefined);
    return answer === present.map((key) => `${leafOf(key)} ${sizeOf(content(key))}`).join();
  });
}

function steps({ id, actions, result = [], isUnknown }) {
  const shown = (answers) => observation((state) => gives(state, actions, answers));
  if (!actions.some(({ type }) => type === 'put' || type === 'delete')) return result.map(shown);
  const commit = change((state) => {
    if (!isUnknown && !gives(state, actions, result.at(-1))) return false;
    for (const { type, name, value, size } of actions) {
      if (type === 'put') create(state, name, `${id}.${value}`, textOf(value, size));
      else if (type === 'delete' && fileAt(state, name) !== undefined) bind(state, name, undefined);
    }
    return true;
  });
  return [commit, ...result.slice(0, -1).map(shown)];
}

const common = {
  needs: 'keys',
  run,
  steps,
  contents: ({ actions, result }) =>
    result.flatMap((answers) => answers.filter((answer, index) => actions[index].type === 'get' && answer !== null)),
};

export const transaction = { ...common, weight: 6, plan: (dice) => planWith(dice, true) };
export const readingTransaction = { ...common, weight: 3, onlyReads: true, plan: (dice) => planWith(dice, false) };
