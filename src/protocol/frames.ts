/**
 * How requests and replies are framed, in a ring or on a socket.
 *
 *   request   u32 id, u8 type, f64 time of issue, the request's fields
 *   reply     u32 id, u8 0, the reply's fields
 *   failure   u32 id, u8 1, code, message, and the inode and partition that it concerns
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

const TYPES = Object.keys(messages) as MessageType[];
const TAGS = new Map(TYPES.map((type, tag) => [type, tag]));
const REQUESTS = TYPES.map((type) => messages[type].request as Codec<unknown>);

export type Call = { [T in MessageType]: { id: number; type: T; issuedMs: number; request: Request<T> } }[MessageType];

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
  u32.write(out, id);
  u8.write(out, tag);
  real.write(out, issuedMs);
  REQUESTS[tag].write(out, request);
}

/** The id that every frame starts with. */
export function peekId(input: Decoder): number {
  const id = u32.read(input);
  input.at -= 4;
  return id;
}

export function readCall(input: Decoder): Call {
  const id = u32.read(input);
  const tag = u8.read(input);
  if (tag >= TYPES.length) throw malformed(`there is no request of type ${tag}`);
  return { id, type: TYPES[tag], issuedMs: real.read(input), request: REQUESTS[tag].read(input) } as Call;
}

export function writeReply(out: Encoder, id: number, type: MessageType, reply: unknown): void {
  u32.write(out, id);
  flag.write(out, false);
  (messages[type].reply as Codec<unknown>).write(out, reply);
}

export function writeFailure(out: Encoder, id: number, error: unknown): void {
  const { ino = 0, partition = 0 } = error as Partial<NodeError>;
  u32.write(out, id);
  flag.write(out, true);
  failure.write(out, { code: codeOf(error) ?? 'EINTERNAL', message: messageOf(error), ino, partition });
}

/** Gives the reply, or throws the failure. */
export function readReply<T extends MessageType>(input: Decoder, type: T): Reply<T> {
  u32.read(input);
  if (!flag.read(input)) return messages[type].reply.read(input) as Reply<T>;
  const { code, message, ino, partition } = failure.read(input);
  throw ino === 0 && code !== 'ENOSPC' ? coded(code, message) : nodeError(code, message, ino, partition);
}
