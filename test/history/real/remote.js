/**
 * A client on a thread of its own, or in a process that connects to the store or shares it. It writes each call to a file
 * before making it and again afterwards, so that the record outlives it.
 */
import { closeSync, openSync, writeSync } from 'node:fs';
import { isMainThread, parentPort, workerData } from 'node:worker_threads';
import { connect, open } from '#dist/index.js';
import { Client } from '../client.js';
import { time } from './time.js';

const { number, io, target, options, logPath } = isMainThread ? JSON.parse(process.argv[2]) : workerData;
const store = await (options === undefined ? connect(target) : open(target, options));
const client = await Client.join(number, store, time, io);
const answer = (message) => (isMainThread ? process.send(message) : parentPort.postMessage(message));

async function play(round) {
  const descriptor = openSync(logPath, 'w');
  const note = (call) => writeSync(descriptor, `${JSON.stringify(call)}\n`);
  const isVictim = round.victim === number || (round.victim === 'owner' && store.isOwner);
  let untilDeath = isVictim ? round.callsToLive : Number.POSITIVE_INFINITY;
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
