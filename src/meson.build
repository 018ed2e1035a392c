program_sources = files(
  'cli/call.c',
  'cli/changes.c',
  'cli/child.c',
  'cli/daemon.c',
  'cli/findings.c',
  'cli/help.c',
  'cli/json.c',
  'cli/manual.c',
  'cli/moment.c',
  'cli/mount_flags.c',
  'cli/namespace.c',
  'cli/options.c',
  'cli/overlay.c',
  'cli/paths.c',
  'cli/published.c',
  'cli/relay.c',
  'cli/service.c',
  'cli/session.c',
  'cli/setup.c',
  'cli/shipping.c',
  'cli/table.c',
  'cli/target.c',
  'cli/terminal.c',
  'cli/topics.c',
  'cli/units.c',
  'cli/version.c',
  'control/address.c',
  'control/channel.c',
  'control/listener.c',
  'fuse/caches.c',
  'fuse/index.c',
  'fuse/kernel.c',
  'fuse/listings.c',
  'fuse/lookups.c',
  'fuse/loop.c',
  'fuse/mount.c',
  'fuse/past.c',
  'fuse/protocol.c',
  'fuse/reads.c',
  'fuse/recorder.c',
  'fuse/request.c',
  'fuse/writes.c',
  'surrogate/allow.c',
  'surrogate/limits.c',
  'surrogate/privileges.c',
  'surrogate/root.c',
  'surrogate/sandbox.c',
)
program_sources += files(
  'cli/commands/apply.c',
  'cli/commands/atomic.c',
  'cli/commands/cat.c',
  'cli/commands/clone.c',
  'cli/commands/completion.c',
  'cli/commands/delta.c',
  'cli/commands/diff.c',
  'cli/commands/discard.c',
  'cli/commands/export.c',
  'cli/commands/forget.c',
  'cli/commands/freeze.c',
  'cli/commands/fsck.c',
  'cli/commands/gc.c',
  'cli/commands/help.c',
  'cli/commands/init.c',
  'cli/commands/log.c',
  'cli/commands/mount.c',
  'cli/commands/pin.c',
  'cli/commands/publish.c',
  'cli/commands/receive.c',
  'cli/commands/record.c',
  'cli/commands/refs.c',
  'cli/commands/revert.c',
  'cli/commands/send.c',
  'cli/commands/snapshot.c',
  'cli/commands/status.c',
  'cli/commands/surrogate.c',
  'cli/commands/try.c',
  'cli/commands/umount.c',
  'cli/commands/upkeep.c',
  'cli/commands/verify.c',
)
program_libraries = [core, dependency('fuse3', version: '>=3.14'), dependency('jansson'),
  dependency('libseccomp')]

# All but main(), so that unit tests can link it.
program = declare_dependency(
  link_with: static_library('deltafs-program', program_sources, dependencies: program_libraries),
  dependencies: program_libraries)

deltafs = executable('deltafs', 'main.c', dependencies: program, install: true)

subdir('helper')

# The program writes its own manual page and completions, from its table of commands.
zsh_folder = get_option('prefix') == '/usr' ? 'vendor-completions' : 'site-functions'
foreach output, recipe : {
  'deltafs.1': [['help', '--manual'], get_option('mandir') / 'man1'],
  'deltafs.bash': [['completion', 'bash'], get_option('datadir') / 'bash-completion/completions'],
  '_deltafs': [['completion', 'zsh'], get_option('datadir') / 'zsh' / zsh_folder],
}
  custom_target(output, output: output, command: [deltafs, recipe[0]], capture: true,
    install: true, install_dir: recipe[1])
endforeach
