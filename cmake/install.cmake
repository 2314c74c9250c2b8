# `cmake --install`, and the Debian packages that scripts/package makes of its two components.
include(GNUInstallDirs)
include(CMakePackageConfigHelpers)
set(packaging ${PROJECT_SOURCE_DIR}/packaging)

set(CMAKE_INSTALL_DEFAULT_COMPONENT_NAME programs)
install(TARGETS flowproof flowproof-check)
add_custom_command(
  OUTPUT flowproof.1.gz
  COMMAND /usr/bin/python3 ${packaging}/manual.py $<TARGET_FILE:flowproof> flowproof.1.gz
  DEPENDS flowproof flowproof-check ${packaging}/manual.py)
add_custom_target(manual ALL DEPENDS flowproof.1.gz)
add_dependencies(programs manual)
install(FILES ${PROJECT_BINARY_DIR}/flowproof.1.gz DESTINATION ${CMAKE_INSTALL_MANDIR}/man1)
install(FILES ${packaging}/flowproof.bash DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions RENAME flowproof)
install(FILES README.md NOTICE ${packaging}/alerts.yml ${packaging}/flowproof.yaml ${packaging}/local.yaml
        TYPE DOC)
install(FILES LICENSE TYPE DOC RENAME copyright)
install(DIRECTORY docs examples TYPE DOC PATTERN __pycache__ EXCLUDE)
# The prefix is known only when installing. An operator's own configuration is never overwritten.
install(CODE "
  set(bindir \${CMAKE_INSTALL_PREFIX}/${CMAKE_INSTALL_BINDIR})
  foreach(unit IN ITEMS flowproof flowproof-local)
    configure_file(${packaging}/\${unit}.service.in ${PROJECT_BINARY_DIR}/\${unit}.service @ONLY)
  endforeach()
  foreach(name IN ITEMS flowproof.yaml local.yaml)
    if(CMAKE_INSTALL_PREFIX MATCHES \"^/usr(/local)?/?$\" AND NOT EXISTS \$ENV{DESTDIR}/etc/flowproof/\${name})
      file(INSTALL ${packaging}/\${name} DESTINATION /etc/flowproof)
    endif()
  endforeach()")
install(FILES ${PROJECT_BINARY_DIR}/flowproof.service ${PROJECT_BINARY_DIR}/flowproof-local.service
        DESTINATION lib/systemd/system)

set(CMAKE_INSTALL_DEFAULT_COMPONENT_NAME libraries)
set(library_folder ${CMAKE_INSTALL_LIBDIR}/flowproof)
foreach(layer IN ITEMS base model openflow probe paths)
  set_target_properties(flowproof_${layer} PROPERTIES EXPORT_NAME ${layer})
  target_compile_features(flowproof_${layer} PUBLIC cxx_std_20)
  install(TARGETS flowproof_${layer} EXPORT libraries ARCHIVE DESTINATION ${library_folder}
          INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR}/flowproof)
  install(DIRECTORY src/${layer} DESTINATION ${CMAKE_INSTALL_INCLUDEDIR}/flowproof FILES_MATCHING PATTERN *.h
          PATTERN ovs.h EXCLUDE)
endforeach()
install(FILES ${openvswitch_archives} DESTINATION ${library_folder})
install(TARGETS highway openvswitch EXPORT libraries)
# Where they are installed, the archives are named twice rather than grouped.
foreach(archive IN LISTS openvswitch_archives openvswitch_archives)
  get_filename_component(name ${archive} NAME)
  target_link_libraries(openvswitch INTERFACE $<INSTALL_INTERFACE:$<INSTALL_PREFIX>/${library_folder}/${name}>)
endforeach()
set(package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/flowproof)
install(EXPORT libraries NAMESPACE flowproof:: FILE flowproof-targets.cmake DESTINATION ${package_folder})
write_basic_package_version_file(flowproof-config-version.cmake COMPATIBILITY AnyNewerVersion)
install(FILES ${packaging}/flowproof-config.cmake ${PROJECT_BINARY_DIR}/flowproof-config-version.cmake
        DESTINATION ${package_folder})

set(CPACK_GENERATOR DEB)
set(CPACK_DEB_COMPONENT_INSTALL ON)
set(CPACK_STRIP_FILES ON)
set(CPACK_PACKAGE_CONTACT "The flowproof authors")
set(CPACK_PACKAGE_DESCRIPTION_SUMMARY "proves that an OpenFlow network does what its controller asked")
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PROGRAMS_PACKAGE_NAME flowproof)
set(CPACK_DEBIAN_PROGRAMS_PACKAGE_SECTION net)
set(CPACK_DEBIAN_PROGRAMS_DESCRIPTION "Probes every rule of a switch, through its own ports or from the control path.")
set(CPACK_DEBIAN_PROGRAMS_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PROGRAMS_PACKAGE_DEPENDS adduser)
set(CPACK_DEBIAN_PROGRAMS_PACKAGE_RECOMMENDS "python3-os-ken, python3-yaml, python3-z3")
set(CPACK_DEBIAN_PROGRAMS_PACKAGE_SUGGESTS "openvswitch-switch, nats-server")
set(CPACK_DEBIAN_PROGRAMS_PACKAGE_CONTROL_EXTRA ${packaging}/conffiles ${packaging}/postinst ${packaging}/prerm)
set(CPACK_DEBIAN_LIBRARIES_PACKAGE_NAME libflowproof-dev)
set(CPACK_DEBIAN_LIBRARIES_PACKAGE_SECTION libdevel)
set(CPACK_DEBIAN_LIBRARIES_DESCRIPTION "The model, probe and path libraries, for use in a controller.")
set(CPACK_DEBIAN_LIBRARIES_PACKAGE_DEPENDS
    "libbdd-dev, libboost1.81-dev, libcadical-dev, libfmt-dev, libpugixml-dev, zlib1g-dev")
include(CPack)
