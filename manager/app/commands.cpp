#include "manager/app/commands.h"

#include "manager/messages/names.h"
#include "sparse/base/text.h"
#include "sparse/cli/terminal.h"

namespace drover {
namespace {

// What passes sooner is not worth a line.
constexpr Duration kReasonDelay = std::chrono::seconds{1};

class WaitDisplay {
 public:
  void show(const v1::Volume& volume) {
    const v1::CloneStatus& clone = volume.clone_status();
    const std::string reason =
        clone.state() == word::kFailed
            ? fmt::format("attempt {} failed, and another follows: {}", clone.attempt_count(), clone.error())
            : volume.reason();
    if (std::exchange(reason_, reason) != reason) since_ = Clock::now();
    if (!reason.empty() && Clock::now() - since_ >= kReasonDelay && std::exchange(shown_, reason) != reason)
      print_to(stderr, "{}{}: {}\n", bar_.is_visible() ? "\x1b[K" : "", volume.name(), printable(reason));
    if (is_cloning(volume) && clone.bytes_total() > 0) bar_.update({clone.bytes_done(), clone.bytes_total()});
    if (const v1::Flatten& flatten = volume.flatten(); is_flattening(volume) && flatten.bytes_total() > 0)
      bar_.update({flatten.bytes_done(), flatten.bytes_total()});
    if (const v1::Scrub& scrub = volume.scrub(); is_scrubbing(volume) && scrub.bytes_total() > 0)
      bar_.update({scrub.bytes_done(), scrub.bytes_total()});
  }

 private:
  ProgressBar bar_;
  std::string reason_;
  std::string shown_;
  Clock::time_point since_;
};

}  // namespace

Session::Session(const Command& root) {
  root.text("--manager", "URL[,URL...]", flags_->managers, kManagerFlagHelp);
  const auto set_format = [flags = flags_](const std::string& format) -> Result<void> {
    flags->json = to_lower(format) == "json";
    return flags->json || to_lower(format) == "table"
               ? Result<void>{}
               : fail(ErrorCode::kInvalid, "{} is not table or json", quote(format));
  };
  root.value("-o,--output", "table|json", set_format, "How to print the result");
}

Result<ManagerClient> Session::client(const std::stop_token& stop) const {
  return ManagerClient{TRY(find_managers(flags_->managers)), stop};
}

Action Session::action(std::function<Result<void>(const ManagerClient&)> call) const {
  return [*this, call = std::move(call)](const std::stop_token& stop) -> Result<void> {
    return call(TRY(client(stop)));
  };
}

void Session::print(const Message& message, const std::string& text) const {
  print_to(stdout, "{}\n", trim(flags_->json ? to_json(message, true) : text));
}

void Session::print_all(const std::vector<const Message*>& items, const std::string& text) const {
  std::string json;
  for (const Message* item : items)
    json += (json.empty() ? "" : ",\n") + std::string{trim(to_json(*item, true))};
  print_to(stdout, "{}\n", flags_->json ? "[" + json + "]" : std::string{trim(text)});
}

Argument add_name(const Command& command, const std::string& name, std::string& target,
                  const std::string& help) {
  const auto parse = [&target](const std::string& text) {
    target = text;
    return check_record_name(text, kMaxDerivedNameBytes);
  };
  return command.value(name, name.starts_with('-') ? "NAME" : "", parse, help);
}

void add_wait_flag(const Command& command, bool& target) {
  command.flag("--wait", target, "Return when it is done, and fail if it does");
}

void add_labels(const Command& command, google::protobuf::Map<std::string, std::string>& target) {
  const auto parse = [&target](const std::string& text) -> Result<void> {
    const std::size_t equals = text.find('=');
    if (equals == std::string::npos || !is_utf8(text))
      return fail(ErrorCode::kInvalid, "{} is not KEY=VALUE", quote(text));
    target[text.substr(0, equals)] = text.substr(equals + 1);
    return {};
  };
  command.values("--label", "KEY=VALUE", parse, "May be repeated");
}

Argument add_number(const Command& command, const std::string& name, std::function<void(std::uint32_t)> store,
                    const std::string& help) {
  const auto parse = [store = std::move(store)](const std::string& text) -> Result<void> {
    const auto number = parse_unsigned(trim(text));
    if (!number || *number > UINT32_MAX)
      return fail(ErrorCode::kInvalid, "{} is not a whole number", quote(text));
    store(static_cast<std::uint32_t>(*number));
    return {};
  };
  return command.value(name, "N", parse, help);
}

VolumeWaits waits_on(const ManagerClient& manager, const v1::Volume& volume) {
  return {manager, volume, wait_display()};
}

VolumeObserver wait_display() { return std::bind_front(&WaitDisplay::show, std::make_shared<WaitDisplay>()); }

}  // namespace drover
