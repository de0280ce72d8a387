/** What every command shares: its declaration, argument parsers, exit codes and Ctrl-C. */
import { constants } from 'node:os';
import { type Command, InvalidArgumentError } from 'commander';
import { coded, codeOf, messageOf } from '../base/errors.js';
import { ClosedPipe, warn } from './output.js';

export const ExitCode = { failed: 1, usage: 2 } as const;

export interface CommandHelp {
  /** The heading it is listed under in `bladefs --help`. */
  group?: 'Keys' | 'Files' | 'Archives' | 'Stores' | 'QoS' | 'Diagnosis';
  /** One line, without a full stop. */
  summary: string;
  /** More for its own help page. */
  details?: string;
  /** Whole command lines. */
  examples: string[];
}

/** The arguments that name a folder on the host, in whichever command. */
const FOLDER_ARGUMENTS = ['store', 'folder', 'new'];

/** For a path on the host where no stream would do. It stays as typed, for messages: no command changes its directory. */
export function hostPath(text: string): string {
  if (text === '-') throw new InvalidArgumentError('It must be a path, not a stream. For the name "-", write ./-');
  return text;
}

/** Declares a command, as in `command(program, 'ls <store> [path]', help).option(...).action(...)`. */
export function command(parent: Command, usage: string, help: CommandHelp): Command {
  const declared = parent.command(usage).summary(help.summary);
  for (const argument of declared.registeredArguments) {
    if (FOLDER_ARGUMENTS.includes(argument.name())) argument.argParser(hostPath);
  }
  const sentence = `${help.summary[0].toUpperCase()}${help.summary.slice(1)}.`;
  declared.description(help.details ? `${sentence}\n\n${help.details}` : sentence);
  if (help.group) declared.helpGroup(`${help.group}:`);
  return declared.addHelpText('after', `\nExamples:\n${help.examples.map((line) => `  ${line}`).join('\n')}`);
}

/** A command line that makes no sense, whatever the store holds. */
export function usageError(message: string): Error {
  return coded('EUSAGE', message);
}

/** Turns a function that throws on bad text into a parser for an option's value. */
export function parsedBy<T>(parse: (text: string) => T): (text: string) => T {
  return (text) => {
    try {
      return parse(text);
    } catch (error) {
      throw new InvalidArgumentError(messageOf(error));
    }
  };
}

export function wholeNumber(text: string): number {
  if (/^\d+$/.test(text.trim()) && Number.isSafeInteger(Number(text))) return Number(text);
  throw new InvalidArgumentError('Give a whole number.');
}

const MS_PER_UNIT: Record<string, number> = { ms: 1, s: 1000, m: 60_000, min: 60_000, h: 3_600_000, d: 86_400_000 };

/** `500ms`, `30s`, `10m`, `2h` or `7d`, in milliseconds. A bare number is seconds. */
export function durationMs(text: string): number {
  const [, amount, unit = 's'] = /^(\d+(?:\.\d*)?|\.\d+)\s*(ms|s|min|m|h|d)?$/.exec(text.trim().toLowerCase()) ?? [];
  const ms = Math.ceil(Number(amount) * MS_PER_UNIT[unit]);
  if (ms > 0 && Number.isSafeInteger(ms)) return ms;
  throw new InvalidArgumentError('Give a time above zero, such as 500ms, 30s, 10m, 2h or 7d.');
}

let interrupted: AbortSignal | undefined;

/**
 * A signal for work that should wind down on Ctrl-C or SIGTERM; a second one kills. Commands that never ask for it die
 * at once, which a store survives. Work that throws after the signal exits as a killed process would, in silence.
 */
export function interruption(): AbortSignal {
  if (interrupted) return interrupted;
  const controller = new AbortController();
  const signals = ['SIGINT', 'SIGTERM'] as const;
  const stop = (signal: NodeJS.Signals) => {
    for (const each of signals) process.off(each, stop);
    const reason = coded('ABORT_ERR', `stopped by ${signal}`);
    controller.abort(Object.assign(reason, { name: 'AbortError', exitCode: 128 + constants.signals[signal] }));
  };
  for (const signal of signals) process.on(signal, stop);
  interrupted = controller.signal;
  return interrupted;
}

/** That signal, if the command has asked for it. */
export function interruptionSoFar(): AbortSignal | undefined {
  return interrupted;
}

/** The end of a message such as "cannot open a: ENOENT: no such file or directory, open 'a'". */
const QUOTED_CALL = /: E[A-Z]+: ([a-z/ -]+), \w+(?: '.*')?$/s;

/** A failed system call as `ls` would put it, by its paths and its cause. Any other error keeps its words. */
function causeOf(error: unknown, operand?: string): string {
  const message = messageOf(error);
  const { code, syscall, path, dest } = Object(error) as NodeJS.ErrnoException & { dest?: string };
  const callAt = message.indexOf(`, ${syscall}`);
  if (!message.startsWith(`${code}: `) || callAt < 0) return message.replace(QUOTED_CALL, ': $1');
  const quoted = [path, dest].flatMap((each) => (each === undefined ? [] : ` '${each}'`)).join(' ->');
  const detail = /^ \((.*)\)$/s.exec(message.slice(callAt + `, ${syscall}${quoted}`.length))?.[1];
  const subject = [path ?? operand, dest].filter((each) => each !== undefined).join(' to ');
  return (subject && `${subject}: `) + (detail ?? message.slice(`${code}: `.length, callAt));
}

/** Reports a failure and sets the exit code. Only an error without a code, a fault in bladefs, shows its stack. */
export function reportFailure(error: unknown, operand?: string): void {
  if (error instanceof ClosedPipe) return;
  const code = codeOf(error);
  if (interrupted?.aborted && code === 'ABORT_ERR') {
    process.exitCode = interrupted.reason.exitCode;
    return;
  }
  const message = causeOf(error, operand);
  const frames = error instanceof Error ? error.stack?.match(/^ +at .*/gm) : undefined;
  if (code === undefined || code === 'EINTERNAL') warn(message, frames ?? []);
  else warn(code === 'EUSAGE' ? message : `${message} (${code})`);
  process.exitCode = code === 'EUSAGE' ? ExitCode.usage : ExitCode.failed;
}

/** Runs `work` on each operand. As with `rm` or `cat`, one that fails is reported and the rest still run. */
export async function forEachOperand(operands: string[], work: (operand: string) => Promise<void>): Promise<void> {
  for (const operand of operands) {
    try {
      await work(operand);
    } catch (error) {
      if (error instanceof ClosedPipe || ['ECLOSED', 'ABORT_ERR'].includes(codeOf(error) ?? '')) throw error;
      reportFailure(error, operand);
    }
  }
}
