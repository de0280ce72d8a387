/**
 * A client on a thread of its own, or in a process that reaches the store by its socket. It writes each call to a file
 * before making it and again afterwards, so that the record outlives it.
 */
import { closeSync, openSync, writeSync } from 'node:fs';
import { isMainThread, parentPort, workerData } from 'node:worker_threads';
import { connect } from '#dist/index.js';
import { Client } from '../client.js';
import { time } from './time.js';

const { number, io, target, logPath } = isMainThread ? JSON.parse(process.argv[2]) : workerData;
const client = await Client.join(number, await connect(target), time, io);
client.mayBlock = !isMainThread;
const answer = (message) => (isMainThread ? process.send(message) : parentPort.postMessage(message));

async function play(round) {
  const descriptor = openSync(logPath, 'w');
  const note = (call) => writeSync(descriptor, `${JSON.stringify(call)}\n`);
  let untilDeath = round.victim === number ? round.callsToLive : Number.POSITIVE_INFINITY;
  const began = (call) => {
    note(call);
    if (--untilDeath === 0) answer('kill me');
  };
  await client.play(round, { began, ended: note });
  closeSync(descriptor);
}

(isMainThread ? process : parentPort).on('message', async ({ order, round }) => {
  await (order === 'play' ? play(round) : client.prepare(round));
  answer('done');
});
if (isMainThread) process.on('disconnect', () => process.exit());
answer('done');
