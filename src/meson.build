program_sources = files(
  'cli/call.c',
  'cli/child.c',
  'cli/help.c',
  'cli/json.c',
  'cli/manual.c',
  'cli/moment.c',
  'cli/options.c',
  'cli/paths.c',
  'cli/relay.c',
  'cli/session.c',
  'cli/table.c',
  'cli/terminal.c',
  'cli/topics.c',
  'cli/units.c',
  'cli/version.c',
  'control/address.c',
  'control/channel.c',
  'control/listener.c',
  'fuse/kernel.c',
)
program_sources += files(
  'cli/commands/completion.c',
  'cli/commands/help.c',
)
program_libraries = [core, dependency('fuse3', version: '>=3.14'), dependency('jansson')]

# All but main(), so that unit tests can link it.
program = declare_dependency(
  link_with: static_library('deltafs-program', program_sources, dependencies: program_libraries),
  dependencies: program_libraries)
program_main = files('main.c')
