/** In a contender's own process: transfers between random accounts, and a check of every balance afterwards. */

import type { OpenSubject } from '../harness/subject.js';
import { drive, keyAt, secondsOf, seededRandom, verify } from '../harness/workload.js';
import { type BankKind, openBank } from './banks.js';

export interface TransferTask {
  kind: BankKind;
  accounts: number;
  callers: number;
  cache: number;
  coldSeconds: number;
  warmUpSeconds: number;
  seconds: number;
}

const OPENING_BALANCE = 1_000_000;

const open: OpenSubject<TransferTask> = async (directory, task) => {
  const { kind, accounts, callers, cache } = task;
  const keys = Array.from({ length: accounts }, (_, index) => keyAt(index));
  const balances = new Float64Array(accounts).fill(OPENING_BALANCE);
  const random = seededRandom(1);
  const bank = await openBank(kind, directory, keys, cache);
  await bank.fill(OPENING_BALANCE);

  function transfer() {
    const from = Math.floor(random() * accounts);
    // An odd distance keeps the two accounts apart, and puts them on different partitions for `crossing`.
    const distance = 1 + 2 * Math.floor(random() * Math.floor(accounts / 2));
    const to = (from + distance) % accounts;
    const amount = 1 + (distance % 9);
    balances[from] -= amount;
    balances[to] += amount;
    return bank.transfer(from, to, amount);
  }

  async function rateOver(seconds: number) {
    let made = 0;
    const took = await secondsOf(async () => {
      made = await drive({ callers, seconds }, transfer);
    });
    return { rate: made / took };
  }

  return {
    cold: () => rateOver(task.coldSeconds),
    warmUp: () => rateOver(task.warmUpSeconds),
    warm: () => rateOver(task.seconds),
    async finish() {
      await bank.close();
      const reopened = await openBank(kind, directory, keys, cache);
      for (const [index, balance] of balances.entries())
        verify(reopened.balance(index) === balance, `the balance of ${keys[index]} is wrong`);
      await reopened.close();
    },
  };
};

export default open;
