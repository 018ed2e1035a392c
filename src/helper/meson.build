# mount(8) looks for its helpers in /sbin alone, so a system-wide install puts this one there.
system_wide = get_option('prefix') in ['/usr', '/usr/local']
configure_file(input: 'mount.fuse.deltafs.sh', output: 'mount.fuse.deltafs',
  configuration: {'bindir': get_option('prefix') / get_option('bindir')},
  install_dir: system_wide ? '/sbin' : get_option('sbindir'), install_mode: 'rwxr-xr-x')
