core_sources += files(
  'stream/content.c',
  'stream/format.c',
  'stream/receive.c',
  'stream/send.c',
  'vcdiff/gaps.c',
  'vcdiff/vcdiff.c',
  'vcdiff/window.c',
)
