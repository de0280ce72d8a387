/** What the tests of the file system share. */

/** The store acts as root. Other users cannot show the host's side of owners and of access against the mode. */
export const IS_ROOT = process.getuid() === 0;

export function codeOf(action) {
  try {
    action();
  } catch (error) {
    return error.code;
  }
  return 'no error';
}

/** Everything below a directory that two file systems should agree on. */
export function snapshot(fs, root, below = '') {
  return fs
    .readdirSync(`${root}${below}/`)
    .sort()
    .flatMap((name) => {
      const path = `${below}/${name}`;
      const stats = fs.lstatSync(root + path);
      const { mode, nlink, uid, gid } = stats;
      const entry = { path, mode, owner: IS_ROOT && [uid, gid] };
      if (stats.isDirectory()) return [entry, ...snapshot(fs, root, path)];
      if (stats.isSymbolicLink()) return { ...entry, nlink, target: fs.readlinkSync(root + path).replace(root, '') };
      return { ...entry, nlink, content: fs.readFileSync(root + path, 'latin1') };
    });
}
