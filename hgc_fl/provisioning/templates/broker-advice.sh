# Says why Mosquitto stopped, from its output ($1) and its folder ($2).
broker_advice() {
  case $1 in
    *"already in use"*)
      echo "another program has port {{ port }} in use; stop it, or give this gateway another port" ;;
    *"Unable to open config file"*)
      echo "Mosquitto is not allowed to read its configuration, as when Ubuntu's AppArmor confines it;" \
        "add the line '\"$2/*\" r,' to /etc/apparmor.d/local/mosquitto," \
        "and run: sudo apparmor_parser -r /etc/apparmor.d/mosquitto" ;;
    *) echo "Mosquitto has stopped; the lines above say why" ;;
  esac
}
