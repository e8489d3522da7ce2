// Backing images: one node fetches an image, and those that need it get it from one that has it.

#include <set>

#include "manager/messages/urls.h"
#include "manager/reconcile/reconcile.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// So that the loss of one node does not lose the image.
constexpr std::size_t kMinCopies = 2;
constexpr Duration kNodeTimeout = std::chrono::seconds{10};

class ImagePass : Planner {
 public:
  ImagePass(const World& of, v1::Image image, const StepOutcomes& outcomes)
      : Planner{of, image.id(), outcomes}, image_{std::move(image)} {}

  Plan<v1::Image> run() {
    bool is_used = false;
    for (const v1::Volume* volume : world.records.volumes_by(By::kImage, image_.id())) {
      is_used |= !volume->replicas().empty() || !volume->deleting();
      for (const v1::Replica& replica : volume->replicas()) wanted_.insert(replica.node());
      for (const v1::Leftover& leftover : volume->bookkeeping().leftovers())
        is_used |= !world.is_gone(leftover.node());
    }
    note_holders();
    const bool is_deleting = image_.state() == word::kDeleting;
    const bool is_unwanted = image_.state() == word::kFailed || (is_deleting && !is_used);
    if (is_unwanted) {
      discard_copies();
      if (is_deleting && image_.assigned_nodes().empty()) return finish<v1::Image>(std::nullopt);
    } else if (image_.digest().empty()) {
      fetch();
    } else {
      spread();
    }
    if (is_unwanted || !image_.digest().empty()) retire_url();
    return finish<v1::Image>(std::move(image_));
  }

 private:
  const v1::ImageCopy* copy_on(const std::string& node) const { return world.image_copy(node, image_.id()); }

  // Records get copied, so they keep a URL's secrets no longer than the download needs them.
  void retire_url() { image_.set_url(retired_url(image_.url())); }

  void note_holders() {
    std::set<std::string> holders{image_.nodes().begin(), image_.nodes().end()};
    for (const std::string& node : image_.assigned_nodes()) {
      const v1::ImageCopy* copy = copy_on(node);
      if (copy != nullptr && copy->state() == v1::ImageCopy::READY) {
        holders.insert(node);
      } else if (world.is_ready(node) || !world.records.nodes.contains(node)) {
        holders.erase(node);
      }
    }
    image_.mutable_nodes()->Assign(holders.begin(), holders.end());
  }

  void discard_copies() {
    erase_where(*image_.mutable_assigned_nodes(), [this](const std::string& node) {
      return !world.records.nodes.contains(node) || (world.is_ready(node) && copy_on(node) == nullptr);
    });
    for (const std::string& node : image_.assigned_nodes()) {
      if (world.is_ready(node)) tell_agent(node, {StepKind::kDeleteImage, node}, Discard{image_.id()});
    }
    // A node keeps a copy that an orphaned replica lies on.
    if (const std::string failure = first_failure(); !failure.empty() && image_.state() == word::kDeleting)
      image_.set_error(printable(failure));
  }

  // The ready node with the most free space that is not wanted yet, or nothing.
  std::string roomiest_node() const {
    std::string best;
    for (const auto& [name, node] : world.records.nodes.untracked()) {
      if (!world.is_ready(name) || node->draining() || wanted_.contains(name)) continue;
      if (best.empty() || world.state_of(name)->free_bytes() > world.state_of(best)->free_bytes())
        best = name;
    }
    return best;
  }

  void prepare(const std::string& node) {
    if (std::ranges::count(image_.assigned_nodes(), node) == 0) image_.add_assigned_nodes(node);
    v1::ImagePrepareRequest request;
    request.set_name(image_.id());
    request.set_token(image_.token());
    if (image_.digest().empty()) {
      request.set_url(image_.url());
      request.mutable_expected()->set_checksum(image_.checksum());
    } else {
      request.mutable_expected()->set_digest(image_.digest());
    }
    tell_agent(node, {StepKind::kPrepareImage, node}, request);
  }

  void give_up(const std::string& error) {
    if (image_.state() == word::kPending) image_.set_state(word::kFailed);
    image_.set_error(printable(error));
    retire_url();
  }

  void fetch() {
    image_.clear_upload_address();
    // Its download has been given up, and it is only kept for the volumes that name it.
    if (is_retired_url(image_.url())) return;
    if (image_.assigned_nodes().empty()) {
      wanted_.clear();
      const std::string node = roomiest_node();
      if (!node.empty()) return prepare(node);
      if (has_passed(image_.created(), kNodeTimeout)) give_up("no node is ready");
      return;
    }
    const std::string node = image_.assigned_nodes(0);
    const v1::ImageCopy* copy = copy_on(node);
    if (world.is_gone(node)) return give_up(node + " went down while it fetched the image");
    if (!world.is_ready(node)) return;
    if (copy == nullptr) return prepare(node);
    if (copy->state() == v1::ImageCopy::FAILED) return give_up(copy->error());
    image_.set_bytes_done(copy->bytes_done());
    image_.set_bytes_total(copy->bytes_total());
    if (copy->state() == v1::ImageCopy::PREPARING) return image_.set_upload_address(copy->receiver());
    if (image_.state() == word::kPending) image_.set_state(word::kReady);
    image_.set_size(copy->facts().size());
    image_.set_checksum(copy->facts().checksum());
    image_.set_digest(copy->facts().digest());
  }

  void spread() {
    std::vector<std::string> senders;
    std::ranges::copy_if(image_.nodes(), std::back_inserter(senders),
                         [this](const std::string& node) { return world.is_ready(node); });
    if (senders.empty()) return image_.set_error("no node that is ready has a copy");
    for (const std::string& node : image_.assigned_nodes()) {
      if (!world.is_gone(node) && !world.is_draining(node)) wanted_.insert(node);
    }
    if (const std::string spare = wanted_.size() < kMinCopies ? roomiest_node() : ""; !spare.empty())
      wanted_.insert(spare);
    bool is_whole = true;
    for (const std::string& node : wanted_) {
      if (!world.is_ready(node) || std::ranges::count(senders, node) > 0) continue;
      is_whole = false;
      // After a failure another node sends, since the first one's copy may be damaged.
      copy_to(node, senders[image_.setback().count() % senders.size()]);
    }
    if (is_whole) image_.clear_setback();
    image_.set_error(image_.setback().error());
  }

  void copy_to(const std::string& node, const std::string& sender) {
    const v1::ImageCopy* copy = copy_on(node);
    if (copy == nullptr) {
      if (!is_backing_off(image_.setback())) prepare(node);
    } else if (copy->state() == v1::ImageCopy::FAILED) {
      const std::string error = fmt::format("copy to {}: {}", node, copy->error());
      if (!is_backing_off(image_.setback())) count_failure(*image_.mutable_setback(), error);
      tell_agent(node, {StepKind::kDeleteImage, node}, Discard{image_.id()});
    } else if (!copy->receiver().empty()) {
      v1::ImageSendRequest request;
      request.set_name(image_.id());
      request.set_receiver(copy->receiver());
      request.set_token(image_.token());
      tell_agent(sender, {StepKind::kSendImage, node}, request);
    }
  }

  v1::Image image_;
  std::set<std::string> wanted_;  // The nodes that should have a copy.
};

}  // namespace

Plan<v1::Image> reconcile_image(const World& world, const v1::Image& image, const StepOutcomes& outcomes) {
  return ImagePass{world, image, outcomes}.run();
}

}  // namespace drover
