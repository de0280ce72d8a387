/** Runs the main job in the folder given, and with `threads` loses a thread too. Prints the system and "ok". */
import * as library from 'bladefs';
import job from './job.cjs';

const [dir, more] = process.argv.slice(2);
await job(library, dir);
if (more === 'threads') await job.loseThread(library, dir);
console.log(`${process.platform} ${process.arch} ok`);
