project('deltafs', 'c',
  version: '0.1.0',
  meson_version: '>=1.0',
  default_options: ['c_std=gnu11', 'warning_level=2', 'buildtype=debugoptimized'])

cc = meson.get_compiler('c')
add_project_arguments(
  '-D_GNU_SOURCE', '-D_FILE_OFFSET_BITS=64',
  '-DDELTAFS_VERSION="@0@"'.format(meson.project_version()),
  '-Wshadow', '-Wvla', '-Wstrict-prototypes', '-Wmissing-prototypes', '-Wformat=2',
  '-Wno-missing-field-initializers',
  language: 'c')

if get_option('fuzz')
  add_project_arguments('-fsanitize=fuzzer-no-link', language: 'c')
endif

# The core is every layer below src/. Each folder adds its sources and libraries.
core_sources = []
core_libraries = [dependency('threads')]
subdir('common')
subdir('base')
subdir('delta')
subdir('freeze')

core = declare_dependency(
  link_with: static_library('deltafs-core', core_sources, dependencies: core_libraries),
  include_directories: include_directories('.'),
  dependencies: core_libraries)

subdir('src')

deltafs = executable('deltafs', program_main, dependencies: program, install: true)

# The program writes its own manual page and completions, from its table of commands.
foreach output, recipe : {
  'deltafs.1': [['help', '--manual'], get_option('mandir') / 'man1'],
  'deltafs.bash': [['completion', 'bash'], get_option('datadir') / 'bash-completion/completions'],
  '_deltafs': [['completion', 'zsh'], get_option('datadir') / 'zsh/vendor-completions'],
}
  custom_target(output, output: output, command: [deltafs, recipe[0]], capture: true,
    install: true, install_dir: recipe[1])
endforeach

subdir('tests')
