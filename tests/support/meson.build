# Equipment for tests of the core: a simulated disk, failing allocations, random calls, listings.
support_sources = files(
  'alloc.c',
  'audit.c',
  'directory.c',
  'disk.c',
  'listing.c',
  'operation.c',
  'operation_draw.c',
  'pages.c',
  'recycle.c',
  'rig.c',
  'sample.c',
  'scratch.c',
  'session.c',
  'trial.c',
)

wrapped = []
foreach name : ['malloc', 'calloc', 'realloc', 'reallocarray', 'aligned_alloc', 'strdup', 'strndup',
                'free']
  wrapped += '-Wl,--wrap=' + name
endforeach

support = declare_dependency(
  link_with: static_library('test-support', support_sources,
    dependencies: core, build_by_default: false),
  link_args: wrapped + ['-Wl,--undefined=alloc_fail'],
  dependencies: core)

# Driven by tests/e2e/test_store_*.py.
executable('store_client', 'store_client.c', dependencies: support)
