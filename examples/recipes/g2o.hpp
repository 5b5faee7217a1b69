#pragma once

// A start for a g2o graph in 3D. Copy this file into your project.

#include <g2o/core/sparse_optimizer.h>
#include <g2o/types/slam3d/types_slam3d.h>

#include <specsync/projection.hpp>
#include <specsync/spectral_init.hpp>

namespace recipes {

/// g2o does not normalize every quaternion that it reads.
inline Eigen::Isometry3d rigid(const Eigen::Isometry3d& pose) {
  return specsync::make_pose<3>(specsync::project_to_rotation<3>(pose.linear()),
                                pose.translation());
}

/// Edges of other types are left out.
inline specsync::PoseGraph<3> graph_of(const g2o::SparseOptimizer& optimizer) {
  const Eigen::DiagonalMatrix<double, 6> per_radian(1, 1, 1, 0.5, 0.5,
                                                    0.5);  // g2o uses half angles
  specsync::PoseGraph<3> graph;
  for (const auto& [id, any] : optimizer.vertices()) {
    if (!static_cast<const g2o::OptimizableGraph::Vertex*>(any)->fixed()) continue;
    if (const auto* pose = dynamic_cast<const g2o::VertexSE3*>(any)) {
      graph.fix_pose(id, rigid(pose->estimate()));
    }
    if (const auto* point = dynamic_cast<const g2o::VertexPointXYZ*>(any)) {
      graph.fix_landmark(id, point->estimate());
    }
  }
  for (const g2o::HyperGraph::Edge* any : optimizer.edges()) {
    const auto id = [any](int k) { return static_cast<specsync::Id>(any->vertex(k)->id()); };
    const auto mount = [any](int k) {
      const g2o::Parameter* parameter =
          static_cast<const g2o::OptimizableGraph::Edge*>(any)->parameter(k);
      return rigid(static_cast<const g2o::ParameterSE3Offset*>(parameter)->offset());
    };
    if (const auto* mounted = dynamic_cast<const g2o::EdgeSE3Offset*>(any)) {
      graph.add_between_sensors(id(0), id(1), rigid(mounted->measurement()),
                                per_radian * mounted->information() * per_radian, mount(0),
                                mount(1));
    } else if (const auto* edge = dynamic_cast<const g2o::EdgeSE3*>(any)) {
      graph.add(id(0), id(1), rigid(edge->measurement()),
                per_radian * edge->information() * per_radian);
    } else if (const auto* seen = dynamic_cast<const g2o::EdgeSE3PointXYZ*>(any)) {
      graph.add_sighting(id(0), id(1), seen->measurement(), seen->information(), mount(0));
    } else if (const auto* prior = dynamic_cast<const g2o::EdgeSE3Prior*>(any)) {
      graph.add_pose_prior(id(0), rigid(prior->measurement()),
                           per_radian * prior->information() * per_radian, mount(0));
    } else if (const auto* gps = dynamic_cast<const g2o::EdgeSE3XYZPrior*>(any)) {
      graph.add_position_prior(id(0), gps->measurement(), gps->information());
    } else if (const auto* marker = dynamic_cast<const g2o::EdgeXYZPrior*>(any)) {
      graph.add_landmark_prior(id(0), marker->measurement(), marker->information());
    }
  }
  return graph;
}

/// Fixed vertices are in the result as they were.
inline void set_estimates(g2o::SparseOptimizer& optimizer, const specsync::Result<3>& result) {
  for (const auto& [id, pose] : result.poses()) {
    static_cast<g2o::VertexSE3*>(optimizer.vertex(static_cast<int>(id)))->setEstimate(pose);
  }
  for (const auto& [id, position] : result.landmark_positions()) {
    static_cast<g2o::VertexPointXYZ*>(optimizer.vertex(static_cast<int>(id)))
        ->setEstimate(position);
  }
}

}  // namespace recipes
