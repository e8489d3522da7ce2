// Backing images: one node fetches an image, and those that need it get it from one that has it.

#include <set>

#include "manager/messages/urls.h"
#include "manager/reconcile/reconcile.h"

namespace drover {
namespace {

// So that the loss of one node does not lose the image.
constexpr std::size_t kMinCopies = 2;
constexpr Duration kNodeTimeout = std::chrono::seconds{10};

class ImagePass : Planner {
 public:
  ImagePass(const World& of, Image image, const StepOutcomes& outcomes)
      : Planner{of, image.id, outcomes}, image_{std::move(image)} {}

  Plan<Image> run() {
    bool is_used = false;
    for (const Volume* volume : world.records.volumes_by(By::kImage, image_.id)) {
      is_used |= !volume->replicas().empty() || !volume->is_deleting();
      for (const record::Replica& replica : volume->replicas()) wanted_.insert(replica.node());
      for (const record::Leftover& leftover : volume->status.leftovers())
        is_used |= !world.is_gone(leftover.node());
    }
    note_holders();
    enter(image_.status, image_.phase());
    const bool is_deleting = image_.phase() == ImagePhase::DELETING;
    const bool is_unwanted = image_.phase() == ImagePhase::FAILED || (is_deleting && !is_used);
    if (is_unwanted) {
      discard_copies();
      if (is_deleting && image_.status.assigned_nodes().empty()) return finish<Image>(std::nullopt);
    } else if (image_.status.digest().empty()) {
      fetch();
    } else {
      spread();
    }
    if (is_unwanted || !image_.status.digest().empty()) retire_url();
    return finish<Image>(std::move(image_));
  }

 private:
  const v1::ImageCopy* copy_on(const std::string& node) const { return world.image_copy(node, image_.id); }

  // Records get copied, so they keep a URL's secrets no longer than the download needs them.
  void retire_url() { image_.spec.set_url(retired_url(image_.spec.url())); }

  void note_holders() {
    std::set<std::string> holders{image_.status.nodes().begin(), image_.status.nodes().end()};
    for (const std::string& node : image_.status.assigned_nodes()) {
      const v1::ImageCopy* copy = copy_on(node);
      if (copy != nullptr && copy->state() == v1::ImageCopy::READY) {
        holders.insert(node);
      } else if (world.is_ready(node) || !world.records.nodes.contains(node)) {
        holders.erase(node);
      }
    }
    image_.status.mutable_nodes()->Assign(holders.begin(), holders.end());
  }

  void discard_copies() {
    erase_where(*image_.status.mutable_assigned_nodes(), [this](const std::string& node) {
      // Also a node without a copy is told, since the order to make one may still be on its way.
      return !world.records.nodes.contains(node) || (world.is_ready(node) && copy_on(node) == nullptr &&
                                                     has_succeeded({StepKind::kDeleteImage, node}));
    });
    for (const std::string& node : image_.status.assigned_nodes()) {
      if (world.is_ready(node)) tell_agent(node, {StepKind::kDeleteImage, node}, Discard{image_.id});
    }
    // A node keeps a copy that an orphaned replica lies on.
    if (const Reason failure = first_failure(); is_given(failure) && image_.phase() == ImagePhase::DELETING)
      set_error(image_.status, failure);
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
    if (std::ranges::count(image_.status.assigned_nodes(), node) == 0) image_.status.add_assigned_nodes(node);
    v1::ImagePrepareRequest request;
    request.set_name(image_.id);
    request.set_token(image_.spec.token());
    if (image_.status.digest().empty()) {
      request.set_url(image_.spec.url());
      request.mutable_expected()->set_checksum(image_.checksum());
    } else {
      request.mutable_expected()->set_digest(image_.status.digest());
    }
    tell_agent(node, {StepKind::kPrepareImage, node}, request);
  }

  void give_up(const Reason& error) {
    if (image_.phase() == ImagePhase::PENDING) enter(image_.status, ImagePhase::FAILED);
    set_error(image_.status, error);
    retire_url();
  }

  void fetch() {
    image_.status.clear_upload_address();
    // Its download has been given up, and it is only kept for the volumes that name it.
    if (is_retired_url(image_.spec.url())) return;
    if (image_.status.assigned_nodes().empty()) {
      wanted_.clear();
      const std::string node = roomiest_node();
      if (!node.empty()) return prepare(node);
      if (has_passed(image_.spec.created(), kNodeTimeout)) give_up(because(Reason::NO_NODE_READY));
      return;
    }
    const std::string node = image_.status.assigned_nodes(0);
    const v1::ImageCopy* copy = copy_on(node);
    if (world.is_gone(node)) return give_up(because(Reason::FETCHING_NODE_DOWN, node));
    if (!world.is_ready(node)) return;
    if (copy == nullptr) return prepare(node);
    if (copy->state() == v1::ImageCopy::FAILED) return give_up(peer_error(copy->error()));
    image_.status.set_bytes_done(copy->bytes_done());
    image_.status.set_bytes_total(copy->bytes_total());
    if (copy->state() == v1::ImageCopy::PREPARING) return image_.status.set_upload_address(copy->receiver());
    if (image_.phase() == ImagePhase::PENDING) enter(image_.status, ImagePhase::READY);
    image_.status.set_size(copy->facts().size());
    image_.status.set_checksum(copy->facts().checksum());
    image_.status.set_digest(copy->facts().digest());
  }

  void spread() {
    std::vector<std::string> senders;
    std::ranges::copy_if(image_.status.nodes(), std::back_inserter(senders),
                         [this](const std::string& node) { return world.is_ready(node); });
    if (senders.empty()) return set_error(image_.status, because(Reason::NO_COPY_REACHABLE));
    for (const std::string& node : image_.status.assigned_nodes()) {
      if (!world.is_gone(node) && !world.is_draining(node)) wanted_.insert(node);
    }
    if (const std::string spare = wanted_.size() < kMinCopies ? roomiest_node() : ""; !spare.empty())
      wanted_.insert(spare);
    bool is_whole = true;
    for (const std::string& node : wanted_) {
      if (!world.is_ready(node) || std::ranges::count(senders, node) > 0) continue;
      is_whole = false;
      // After a failure another node sends, since the first one's copy may be damaged.
      copy_to(node, senders[image_.status.backoff().count() % senders.size()]);
    }
    if (is_whole) image_.status.clear_backoff();
    set_error(image_.status, image_.status.backoff().error());
  }

  void copy_to(const std::string& node, const std::string& sender) {
    const v1::ImageCopy* copy = copy_on(node);
    if (copy == nullptr) {
      if (!is_backing_off(image_.status.backoff())) prepare(node);
    } else if (copy->state() == v1::ImageCopy::FAILED) {
      const Reason error = because(Reason::COPY_FAILED, node, peer_error(copy->error()));
      if (!is_backing_off(image_.status.backoff())) count_failure(*image_.status.mutable_backoff(), error);
      tell_agent(node, {StepKind::kDeleteImage, node}, Discard{image_.id});
    } else if (!copy->receiver().empty()) {
      v1::ImageSendRequest request;
      request.set_name(image_.id);
      request.set_receiver(copy->receiver());
      request.set_token(image_.spec.token());
      tell_agent(sender, {StepKind::kSendImage, node}, request);
    }
  }

  Image image_;
  std::set<std::string> wanted_;  // The nodes that should have a copy.
};

}  // namespace

Plan<Image> reconcile_image(const World& world, const Image& image, const StepOutcomes& outcomes) {
  return ImagePass{world, image, outcomes}.run();
}

}  // namespace drover
