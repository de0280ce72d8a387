#!/usr/bin/env node
/** The `bladefs` command: gathers the command files, runs one, and turns its outcome into an exit code. */
import { readFileSync } from 'node:fs';
import { Command, CommanderError } from 'commander';
import { durationMs, ExitCode, reportFailure } from './command.js';
import { COMMANDS } from './commands/index.js';
import { escapeControls } from './output.js';
import { setLockWait } from './store.js';

const OVERVIEW = `
A <store> is the folder that holds a store. Paths inside it start at /.
Run "bladefs <command> --help" for a command's options and examples.

Examples:
  echo hello | bladefs put ./data notes greeting
  bladefs import ./data ~/photos /photos
  bladefs ls -l ./data /photos`;

const waitMs = (text: string): number => (/^0(ms|s)?$/.test(text) ? 0 : durationMs(text));

function buildProgram(): Command {
  const { version, description } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));
  const program = new Command('bladefs')
    .description(description)
    .version(version)
    .option('--wait <time>', 'how long to wait for a store that is in use (default: 2s)', waitMs)
    .hook('preAction', (root) => setLockWait(root.opts().wait))
    .exitOverride()
    .showHelpAfterError('Add --help for usage and examples.')
    .configureHelp({ subcommandTerm: (command) => command.name() })
    .configureOutput({
      outputError: (text, write) => write(text.replace(/^error:/, 'bladefs:').replace(/.+/g, escapeControls)),
    })
    .addHelpText('after', OVERVIEW);
  for (const { register } of COMMANDS) register(program);
  return program;
}

// A failed write reaches the command through its callback.
process.stdout.on('error', () => {});
process.stderr.on('error', () => {});

try {
  await buildProgram().parseAsync();
} catch (error) {
  if (error instanceof CommanderError) process.exitCode = error.exitCode === 0 ? 0 : ExitCode.usage;
  else reportFailure(error);
}
