/** A worker's answers to the messages that open and change streams. They work alike from any thread or process. */
import { isDeepStrictEqual } from 'node:util';
import type { Clock } from '../../base/clock.js';
import { coded } from '../../base/errors.js';
import { decodeSettings, type TenantSettings, tenantDeleted } from '../../format/accounts.js';
import type { Caller } from '../../partition/namespace/holds.js';
import type { Partition } from '../../partition/partition.js';
import type { Call } from '../../protocol/frames.js';
import type { Detail, Request } from '../../protocol/messages.js';
import { decodePolicy, livePin } from '../../qos/policy.js';
import type { DiskDescription } from '../../scheduler/admission.js';
import { isTenantStream } from '../../scheduler/memory.js';
import { StreamTable } from '../../scheduler/streams.js';
import type { Control } from '../ipc/control.js';
import { disksOf } from '../ipc/disks.js';
import type { WorkerEnd } from './worker-end.js';

type StreamCall = Extract<Call, { type: 'setIo' | 'admitTenant' | 'joinTenant' }>;

export const isStreamCall = (call: Call): call is StreamCall =>
  call.type === 'setIo' || call.type === 'admitTenant' || call.type === 'joinTenant';

export class StreamCalls {
  readonly #control: Control;
  readonly #partition: Partition;
  readonly #clock: Clock;
  readonly #table: StreamTable;

  constructor({ control, partition, clock }: { control: Control; partition: Partition; clock: Clock }) {
    this.#control = control;
    this.#partition = partition;
    this.#clock = clock;
    this.#table = new StreamTable(control.io);
  }

  /** False if the request must wait for a lock. */
  answer(end: WorkerEnd, call: StreamCall): boolean {
    const settle = (work: () => number | undefined): void => {
      let reply: number | undefined;
      try {
        if (isTenantStream(end.stream)) throw coded('EPERM', "a tenant's class is set with store.tenants.set");
        reply = work();
      } catch (error) {
        end.fail(call, error);
        return;
      }
      end.reply(call, reply);
    };
    if (call.type === 'joinTenant') {
      const reader = {
        reply: (_: Call, detail: unknown) => settle(() => this.#join(call.request.ino, detail as Detail)),
        fail: (_: Call, error: unknown) => end.fail(call, error),
      };
      return this.#partition.handle(reader as Caller, { ...call, type: 'describe' });
    }
    settle(() => void (call.type === 'setIo' ? this.#setIo(end.stream, call.request) : this.#admit(call.request)));
    return true;
  }

  #disksOf(partitions: number[] | undefined): DiskDescription[] {
    return disksOf(this.#control.config.partitions.filter(({ id }) => partitions?.includes(id) ?? true));
  }

  #setIo(stream: number, { io, partitions }: Request<'setIo'>): void {
    const table = this.#table;
    if (!table.isOpen(stream)) throw coded('ECLOSED', 'the view that was shared is closed');
    const disks = this.#disksOf(partitions);
    const before = table.describe(stream).io;
    table.admit(io, disks, stream);
    table.setIo(stream, io, disks, this.#clock.nowMs());
    try {
      // Another thread may have reserved since the first test, without seeing this one.
      table.admit(io, disks, stream);
    } catch (error) {
      table.setIo(stream, before, disks, this.#clock.nowMs());
      throw error;
    }
  }

  #admit({ ino, io, partitions }: Request<'admitTenant'>): void {
    this.#table.admit(io, this.#disksOf(partitions), (ino !== 0 && this.#table.ofTenant(ino)) || -1);
  }

  #join(ino: number, { inode, metadata }: Detail): number {
    const table = this.#table;
    const tenant = decodeSettings<TenantSettings>(metadata);
    const stream = table.ofTenant(ino);
    if (tenant === undefined || tenant.isDeleted) {
      table.close(stream);
      throw tenantDeleted();
    }
    const { name, io } = tenant;
    if (stream !== 0 && io.class !== 'reserved' && isDeepStrictEqual(table.describe(stream).io, io)) return stream;
    const pin = livePin(this.#control.config, decodePolicy(inode.policy));
    const disks = io.class === 'reserved' ? this.#disksOf(pin === undefined ? undefined : [pin]) : [];
    if (stream === 0) return table.openForTenant(ino, { name, io, disks }, this.#clock.nowMs());
    if (isDeepStrictEqual(table.describe(stream).io, io)) table.setDisks(stream, disks);
    else table.setIo(stream, io, disks, this.#clock.nowMs());
    return stream;
  }
}
