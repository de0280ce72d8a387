/** `npm run simulate`: runs seeds until enough crashes or time have passed, or replays one seed with a trace. */
import { register } from 'node:module';
import { Command, InvalidArgumentError, Option } from 'commander';
import { SABOTAGES } from './sabotage.js';

function count(text) {
  if (/^\d+$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Give a whole number.');
}

const program = new Command('npm run simulate --')
  .option('--scenario <name>', 'what to run each seed through (default: life)')
  .option('--from <seed>', 'the first seed', count, 1)
  .option('--crashes <count>', 'stop after this many crashes', count, 100_000)
  .option('--seeds <count>', 'stop after this many seeds', count)
  .option('--seconds <count>', 'stop after this long', count)
  .option('--seed <seed>', 'run this seed alone', count)
  .option('--trace', 'print every operation, request and call to a disk')
  .option('--keep-going', 'do not stop at the first seed that fails')
  .addOption(new Option('--sabotage <name>', 'break a crash rule on purpose').choices(Object.keys(SABOTAGES)))
  .option('--json', 'print the totals as JSON');
const options = program.parse().opts();

if (options.sabotage) register('./sabotage.js', import.meta.url, { data: options.sabotage });
const { SCENARIOS } = await import('./scenarios.js');
const scenario = options.scenario ?? SABOTAGES[options.sabotage]?.scenario ?? 'life';
if (!Object.hasOwn(SCENARIOS, scenario)) program.error(`the scenarios are ${Object.keys(SCENARIOS).join(', ')}`);

const totals = { seeds: 0, failures: 0, crashes: 0 };
const tally = (name, amount = 1) => {
  totals[name] = (totals[name] ?? 0) + amount;
};
const shorten = (text) => text.replace(/(\S)\1{20,}/g, '$1…');
const trace = options.trace ? (line) => console.log(shorten(line)) : undefined;
const endMs = performance.now() + (options.seconds ?? Number.POSITIVE_INFINITY) * 1000;
const first = options.seed ?? options.from;
const isDone = () =>
  options.seed !== undefined ||
  totals.seeds >= options.seeds ||
  totals.crashes >= options.crashes ||
  (totals.failures > 0 && !options.keepGoing) ||
  performance.now() >= endMs;

do {
  const seed = first + totals.seeds++;
  try {
    SCENARIOS[scenario](seed, { tally, trace });
  } catch (error) {
    totals.failures++;
    const sabotage = options.sabotage ? ` --sabotage ${options.sabotage}` : '';
    console.error(`\nseed ${seed}: ${shorten(error.stack)}`);
    console.error(`replay it with: npm run simulate -- --scenario ${scenario}${sabotage} --seed ${seed} --trace`);
  }
  if (process.stderr.isTTY) process.stderr.write(`\rseed ${seed}, ${totals.crashes} crashes\x1b[K`);
} while (!isDone());

if (process.stderr.isTTY) process.stderr.write('\r\x1b[K');
if (options.json) console.log(JSON.stringify(totals));
else {
  console.log(`${scenario}, seeds ${first} to ${first + totals.seeds - 1}`);
  for (const name of Object.keys(totals).sort())
    console.log(`${totals[name].toLocaleString('en').padStart(12)}  ${name}`);
}
process.exitCode = totals.failures === 0 ? 0 : 1;
