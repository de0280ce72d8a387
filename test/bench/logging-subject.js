/** A subject for the tests of the harness: it logs each step with its process id, and gives the rate that it is told. */

import { appendFileSync } from 'node:fs';

export default async function open(_directory, { name, log, rate, lacksCall, failsAt, diesAt }) {
  const step = (what, outcome) => async () => {
    appendFileSync(log, `${name} ${what} ${process.pid}\n`);
    if (what === diesAt) process.exit(3);
    if (what === failsAt) throw new Error('a value is lost');
    return outcome;
  };
  if (lacksCall) return undefined;
  return {
    cold: step('cold', { rate }),
    warmUp: step('warmUp'),
    warm: step('warm', { rate: 10 * rate }),
    finish: step('finish'),
  };
}
