/** `npm run histories`: runs seeds until enough operations have been checked, or replays one seed with a trace. */
import { register } from 'node:module';
import { Command, InvalidArgumentError, Option } from 'commander';
import { live } from './life.js';
import { SABOTAGES } from './sabotage.js';

/** Without `--stores`, every seed that this divides has a full store. */
const FULL_EVERY = 16;

function count(text) {
  if (/^\d+$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Give a whole number.');
}

const options = new Command('npm run histories --')
  .option('--real', 'use real threads, processes and files instead of the simulation')
  .addOption(new Option('--shared', 'share the store among processes, and kill its owners').implies({ real: true }))
  .addOption(new Option('--stores <kind>', 'only stores with room, or only full ones').choices(['roomy', 'full']))
  .option('--from <seed>', 'the first seed', count, 1)
  .option('--operations <count>', 'stop after this many checked operations', count, 1_000_000)
  .option('--seeds <count>', 'stop after this many seeds', count)
  .option('--seconds <count>', 'stop after this long', count)
  .option('--rounds <count>', 'how many rounds a store lives through (default: 30, and 12 if it is full)', count)
  .option('--calls <kinds>', 'draw only these kinds of call, such as put,get,writeFile,readFile', (text) =>
    text.split(','),
  )
  .option('--seed <seed>', 'run this seed alone', count)
  .option('--trace', 'print every round and call')
  .option('--keep-going', 'do not stop at the first seed that fails')
  .addOption(
    new Option('--sabotage <name>', 'take a fix out on purpose').choices(Object.keys(SABOTAGES)).conflicts('real'),
  )
  .option('--json', 'print the totals as JSON')
  .parse()
  .opts();

async function loadWorld() {
  if (options.real) {
    const { RealWorld } = await import('./real/world.js');
    return (seed, use) => use(new RealWorld(seed, options.shared));
  }
  if (options.sabotage) register('./sabotage.js', import.meta.url, { data: options.sabotage });
  // Many calls end in an error that is expected, and its stack would cost more than the call.
  if (!options.trace) Error.stackTraceLimit = 1;
  register('./simulated/loader.js', import.meta.url);
  await import('./simulated/host.js');
  return (await import('./simulated/world.js')).simulate;
}

const inWorld = await loadWorld();
const totals = { seeds: 0, failures: 0, operations: 0 };
const tally = (name, amount = 1) => {
  totals[name] = (totals[name] ?? 0) + amount;
};
const trace = options.trace ? (line) => console.log(line) : undefined;
const startSeconds = process.uptime();
const first = options.seed ?? options.from;
const isDone = () =>
  options.seed !== undefined ||
  totals.seeds >= options.seeds ||
  totals.operations >= options.operations ||
  (totals.failures > 0 && !options.keepGoing) ||
  process.uptime() - startSeconds >= options.seconds;

do {
  const seed = first + totals.seeds++;
  const isTight = options.stores === undefined ? seed % FULL_EVERY === 0 : options.stores === 'full';
  try {
    await inWorld(seed, (world) =>
      live(world, seed, { isTight, rounds: options.rounds ?? (isTight ? 12 : 30), calls: options.calls, tally, trace }),
    );
  } catch (error) {
    totals.failures++;
    const flags = [
      options.shared ? '--shared' : options.real && '--real',
      options.rounds && `--rounds ${options.rounds}`,
      options.calls && `--calls ${options.calls}`,
      options.sabotage && `--sabotage ${options.sabotage}`,
    ];
    const again = [...flags, `--stores ${isTight ? 'full' : 'roomy'}`, `--seed ${seed}`].filter(Boolean).join(' ');
    console.error(`\nseed ${seed}: ${error.name === 'Violation' ? `Violation: ${error.message}` : error.stack}`);
    console.error(`${options.real ? 'draw the same calls' : 'replay it'} with: npm run histories -- ${again} --trace`);
  }
  if (process.stderr.isTTY) process.stderr.write(`\rseed ${seed}, ${totals.operations} operations\x1b[K`);
} while (!isDone());

if (process.stderr.isTTY) process.stderr.write('\r\x1b[K');
if (options.json) console.log(JSON.stringify(totals));
else {
  const seconds = (process.uptime() - startSeconds).toFixed(1);
  console.log(`${options.real ? 'real' : 'simulated'}, seeds ${first} to ${first + totals.seeds - 1}, ${seconds} s`);
  for (const name of Object.keys(totals).sort())
    console.log(`${totals[name].toLocaleString('en').padStart(12)}  ${name}`);
}
process.exitCode = totals.failures === 0 ? 0 : 1;
