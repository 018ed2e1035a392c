core_sources += files(
  'disk.c',
  'export_directory.c',
  'export_tar.c',
  'stream/content.c',
  'stream/format.c',
  'stream/receive.c',
  'stream/send.c',
  'traverse.c',
  'vcdiff/gaps.c',
  'vcdiff/vcdiff.c',
  'vcdiff/window.c',
)
