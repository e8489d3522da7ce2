# shellcheck shell=bash
# Completion for each of Drover's programs. They know their own commands; where they offer nothing, files do.

_drover() {
  local current words count
  # Keeps an address such as 127.0.0.1:9500 one word.
  _get_comp_words_by_ref -n := -c current -w words -i count
  mapfile -t COMPREPLY < <("${words[0]}" --complete "${words[@]:1:count-1}" "$current" 2>/dev/null)
  case ${COMPREPLY[0]:-} in
    ":volume "@(create|clone|import)" NAME") COMPREPLY=() ;;
    ":volume "*" "@(NAME|SOURCE) | :@(snapshot|backup)" "*" VOLUME")
      mapfile -t COMPREPLY < <(timeout 1 "${words[0]}" volume ls 2>/dev/null |
        begun=$current awk 'NR > 1 && substr($1, 1, length(ENVIRON["begun"])) == ENVIRON["begun"] { print $1 }')
      ;;
    :*) COMPREPLY=() ;;
  esac
}

complete -o default -F _drover drover drover-csi drover-engine drover-sync
