#!/bin/sh
# Runs this kit's Mosquitto, from the kit's folder.
settings=mosquitto.conf
case $(mosquitto -h 2>&1) in
  "mosquitto version "[12].*) ;;
  "mosquitto version "*) # From version 3, only a plugin reads access lists.
    [ ! -f {{ plugin_settings }} ] || settings={{ plugin_settings }}
    program=$(command -v mosquitto)
    export LD_LIBRARY_PATH="${program%/*}/../lib${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"
    ;;
esac
exec mosquitto -c $settings
