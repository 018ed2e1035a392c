core_libraries += [
  dependency('libarchive'),
  dependency('zlib'),
]
core_sources += files(
  'archive.c',
  'catalog.c',
  'input.c',
  'library.c',
)
