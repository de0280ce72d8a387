/**
 * How requests and replies are framed, in a ring or on a socket.
 *
 *   request   u32 id, u8 type, f64 time of issue, the request's fields, and its stamp if it has one
 *   reply     u32 id, u8 0, the reply's fields
 *   failure   u32 id, u8 1, code, message, and the inode and partition that it concerns
 *   run       u32 id, u8 2, u32 count, f64 first version, and for each put an f64: the inode that it replaced.
 *             If the run failed, the first version is 0 and the fields of a failure follow it.
 */

import { type CodedError, coded, codeOf, messageOf } from '../base/errors.js';
import {
  type Codec,
  type Decoder,
  type Encoder,
  flag,
  malformed,
  real,
  struct,
  text,
  u8,
  u32,
  whole,
} from './codec.js';
import { type MessageType, messages, type Reply, type Request } from './messages.js';
import { CALL_FIELDS, CALL_ISSUED, CALL_TYPE, PUT_FLAGS, PUT_IS_PLAIN, PUT_IS_STAMPED } from './put-layout.js';
import { type Stamp, stamp as stampCodec, stampOf } from './stamp.js';

const TYPES = Object.keys(messages) as MessageType[];
const TAGS = new Map(TYPES.map((type, tag) => [type, tag]));
const REQUESTS = TYPES.map((type) => messages[type].request as Codec<unknown>);

export type Call = { [T in MessageType]: { id: number; type: T; issuedMs: number; request: Request<T> } }[MessageType];

export const PUT_TAG: number = TAGS.get('put')!;

/** Puts that a caller sent one after another, and that share one reply. Their versions count up from `firstVersion`. */
export interface PutRun {
  /** That of the first put. */
  id: number;
  count: number;
  /** What their frames took in the ring. */
  bytes: number;
  firstVersion: number;
  /** Two for each put: the inode that it replaced or 0, and the time of its issue. */
  outcomes: number[];
}

const RUN_STATUS = 2;
const RUN_HEADER_BYTES = 17;

/** ESTALE names the inode that is not there; EMOVED also names its new partition, and ENOSPC the full one. */
export interface NodeError extends CodedError {
  ino: number;
  partition: number;
}

export function nodeError(code: string, message: string, ino: number, partition = 0): NodeError {
  return Object.assign(coded(code, message), { ino, partition });
}

const failure = struct({ code: text, message: text, ino: whole, partition: u8 });

export function writeCall(out: Encoder, id: number, type: MessageType, issuedMs: number, request: unknown): void {
  const tag = TAGS.get(type)!;
  const frame = out.skip(CALL_FIELDS);
  out.view.setUint32(frame, id, true);
  out.bytes[frame + CALL_TYPE] = tag;
  out.view.setFloat64(frame + CALL_ISSUED, issuedMs, true);
  const offset = frame - out.start;
  REQUESTS[tag].write(out, request);
  const stamp = stampOf(request);
  if (stamp !== undefined) writeStamp(out, offset, stamp);
}

/** Ends the request that starts `offset` bytes into the encoder's message. */
export function writeStamp(out: Encoder, offset: number, stamp: Stamp): void {
  stampCodec.write(out, stamp);
  const frame = out.start + offset;
  if (out.bytes[frame + CALL_TYPE] !== PUT_TAG) return;
  out.bytes[frame + PUT_FLAGS] |= PUT_IS_STAMPED;
  // Its receipt must be looked for first, which a run does not do.
  if (stamp.again) out.bytes[frame + PUT_FLAGS] &= ~PUT_IS_PLAIN;
}

/** The id that every frame starts with. */
export function peekId(input: Decoder): number {
  if (input.end - input.at < 4) throw malformed('it ends too soon');
  return input.view.getUint32(input.at, true);
}

export function readCall(input: Decoder): Call {
  const id = u32.read(input);
  const tag = u8.read(input);
  if (tag >= TYPES.length) throw malformed(`there is no request of type ${tag}`);
  const call = { id, type: TYPES[tag], issuedMs: real.read(input), request: REQUESTS[tag].read(input) } as Call;
  if (input.at < input.end && messages[call.type].answer === 'as asked')
    (call.request as { stamp?: Stamp }).stamp = stampCodec.read(input);
  return call;
}

export function writeReply(out: Encoder, id: number, type: MessageType, reply: unknown): void {
  u32.write(out, id);
  flag.write(out, false);
  (messages[type].reply as Codec<unknown>).write(out, reply);
}

export function writeFailure(out: Encoder, id: number, error: unknown): void {
  u32.write(out, id);
  flag.write(out, true);
  writeError(out, error);
}

/** Gives the reply, or throws the failure. */
export function readReply<T extends MessageType>(input: Decoder, type: T): Reply<T> {
  u32.read(input);
  if (flag.read(input)) throw readError(input);
  return messages[type].reply.read(input) as Reply<T>;
}

export function writeRunReply(out: Encoder, { id, count, firstVersion, outcomes }: PutRun, error: unknown): void {
  const made = error === undefined ? count : 0;
  const frame = out.skip(RUN_HEADER_BYTES + 8 * made);
  const { view } = out;
  view.setUint32(frame, id, true);
  view.setUint8(frame + 4, RUN_STATUS);
  view.setUint32(frame + 5, count, true);
  view.setFloat64(frame + 9, made === 0 ? 0 : firstVersion, true);
  for (let i = 0; i < made; i++) view.setFloat64(frame + RUN_HEADER_BYTES + 8 * i, outcomes[2 * i], true);
  if (made === 0) writeError(out, error);
}

export const isRunReply = (input: Decoder): boolean => input.bytes[input.at + 4] === RUN_STATUS;

/** The outcome of each put of a run. */
export function readRunReply(input: Decoder): (Reply<'put'> | Error)[] {
  const { view } = input;
  const frame = input.skip(RUN_HEADER_BYTES);
  const count = view.getUint32(frame + 5, true);
  const firstVersion = view.getFloat64(frame + 9, true);
  if (firstVersion === 0) return new Array(count).fill(readError(input));
  const replies: Reply<'put'>[] = [];
  for (let i = 0; i < count; i++) {
    replies.push({ version: firstVersion + i, replacedIno: view.getFloat64(input.at + 8 * i, true) });
  }
  return replies;
}

function writeError(out: Encoder, error: unknown): void {
  const { ino = 0, partition = 0 } = error as Partial<NodeError>;
  failure.write(out, { code: codeOf(error) ?? 'EINTERNAL', message: messageOf(error), ino, partition });
}

function readError(input: Decoder): Error {
  const { code, message, ino, partition } = failure.read(input);
  return ino === 0 && code !== 'ENOSPC' ? coded(code, message) : nodeError(code, message, ino, partition);
}
